//! A disk that keeps only what POSIX promises.
//!
//! A file's bytes and length are safe once the file is synced, and a name once its folder is. Of
//! the changes since, a cut may keep any, in whole sectors. A rename is kept or lost as one.

use std::{
    collections::{BTreeMap, HashMap},
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use super::trace::{Call, Event};

const SECTOR: usize = 512;
const BLOCK: usize = 4096;

/// A place in [`Disk::inodes`]. The root is 0.
type Inode = usize;
type Names = BTreeMap<OsString, Inode>;

/// Files with their bytes, and folders with none. A folder sorts before what it holds.
pub type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

pub fn read_tree(root: &Path) -> Tree {
    let mut tree = Tree::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let relative = path.strip_prefix(root).unwrap().to_owned();
            if path.is_dir() {
                tree.insert(relative, None);
                folders.push(path);
            } else if !path.ends_with("node.log") {
                tree.insert(relative, Some(fs::read(path).unwrap()));
            }
        }
    }
    tree
}

/// Replaces all that is under `root`.
pub fn write_tree(root: &Path, tree: &Tree) {
    fs::remove_dir_all(root).unwrap();
    fs::create_dir(root).unwrap();
    for (path, bytes) in tree {
        match bytes {
            Some(bytes) => fs::write(root.join(path), bytes).unwrap(),
            None => fs::create_dir(root.join(path)).unwrap(),
        }
    }
}

#[derive(Clone)]
enum Change<'a> {
    Write(usize, &'a [u8]),
    Resize(usize),
    /// Names that are set or removed together.
    Link(Vec<(OsString, Option<Inode>)>),
}

#[derive(Clone)]
enum InodeData {
    File(Vec<u8>),
    Folder(Names),
}

/// `Vec::resize` is slow in a build for tests.
fn set_len(bytes: &mut Vec<u8>, len: usize) {
    bytes.truncate(len);
    bytes.extend_from_slice(&vec![0; len - bytes.len()]);
}

impl InodeData {
    fn apply(&mut self, change: &Change<'_>) {
        match (self, change) {
            (Self::File(bytes), &Change::Write(offset, data)) => {
                set_len(bytes, bytes.len().max(offset + data.len()));
                bytes[offset..][..data.len()].copy_from_slice(data);
            }
            (Self::File(bytes), &Change::Resize(len)) => set_len(bytes, len),
            (Self::Folder(names), Change::Link(links)) => {
                for (name, inode) in links {
                    match inode {
                        Some(inode) => names.insert(name.clone(), *inode),
                        None => names.remove(name),
                    };
                }
            }
            _ => panic!("the trace mixes up a file and a folder"),
        }
    }
}

/// What a cut does to the changes of one file or folder that are not synced.
#[derive(Clone, Copy)]
enum Fate {
    Lost,
    Kept,
    /// Those that came first are kept, up to some sector.
    CutShort,
    /// Each is kept with this chance, a write in pieces of this size.
    Scattered(f64, usize),
}

const FATES: [Fate; 7] = [
    Fate::Lost,
    Fate::Kept,
    Fate::CutShort,
    Fate::Scattered(0.5, usize::MAX),
    Fate::Scattered(0.8, usize::MAX),
    Fate::Scattered(0.5, BLOCK),
    Fate::Scattered(0.98, SECTOR),
];

/// A change, torn at every multiple of `size` in its file.
fn pieces<'a>(change: &Change<'a>, size: usize) -> Vec<Change<'a>> {
    let &Change::Write(mut offset, mut data) = change else { return vec![change.clone()] };
    let mut pieces = Vec::new();
    while !data.is_empty() {
        let (piece, rest) = data.split_at(data.len().min(size - offset % size));
        pieces.push(Change::Write(offset, piece));
        offset += piece.len();
        data = rest;
    }
    pieces
}

struct Stored<'a> {
    durable: InodeData,
    /// With their moments, oldest first.
    unsynced: Vec<(usize, Change<'a>)>,
}

impl Stored<'_> {
    fn with<'c>(&self, changes: impl IntoIterator<Item = Change<'c>>) -> InodeData {
        let mut content = self.durable.clone();
        changes.into_iter().for_each(|change| content.apply(&change));
        content
    }

    /// As running processes see it.
    fn current(&self) -> InodeData {
        self.with(self.unsynced.iter().map(|(_, change)| change.clone()))
    }

    fn after_cut(&self, rng: &mut StdRng) -> InodeData {
        let torn = |size| self.unsynced.iter().flat_map(move |(_, change)| pieces(change, size));
        let mut content = match *FATES.choose(rng).unwrap() {
            Fate::Lost => self.durable.clone(),
            Fate::Kept => self.current(),
            Fate::CutShort => {
                let kept = rng.random_range(0..=torn(SECTOR).count());
                self.with(torn(SECTOR).take(kept))
            }
            Fate::Scattered(chance, size) => {
                self.with(torn(size).filter(|_| rng.random_bool(chance)))
            }
        };
        // A file's new length reaches the disk apart from its data.
        if let (InodeData::File(bytes), InodeData::File(old)) = (&mut content, &self.durable) {
            match rng.random_range(0..4) {
                0 | 1 => bytes.truncate(old.len()),
                2 => set_len(bytes, bytes.len().max(self.written_end())),
                _ => {}
            }
        }
        content
    }

    fn written_end(&self) -> usize {
        self.unsynced.iter().fold(0, |end, (_, change)| match *change {
            Change::Write(offset, data) => end.max(offset + data.len()),
            Change::Resize(len) => len,
            Change::Link(_) => end,
        })
    }
}

pub struct Disk<'a> {
    inodes: Vec<Stored<'a>>,
    /// The syncs under way, by thread: of what, and since when.
    syncing: HashMap<usize, (Inode, usize)>,
}

impl<'a> Disk<'a> {
    /// A disk on which `tree` is safe.
    pub fn holding(tree: &Tree) -> Self {
        let mut disk = Self { inodes: Vec::new(), syncing: HashMap::new() };
        disk.add(InodeData::Folder(Names::new()));
        for (path, bytes) in tree {
            let inode =
                disk.add(bytes.clone().map_or(InodeData::Folder(Names::new()), InodeData::File));
            let folder = disk.find(path.parent().unwrap()).unwrap();
            disk.inodes[folder].durable.apply(&Change::Link(vec![link(path, Some(inode))]));
        }
        disk
    }

    fn add(&mut self, durable: InodeData) -> Inode {
        self.inodes.push(Stored { durable, unsynced: Vec::new() });
        self.inodes.len() - 1
    }

    fn find(&self, path: &Path) -> Option<Inode> {
        path.iter().filter(|&name| name != ".").try_fold(0, |folder: Inode, name| {
            match self.inodes[folder].current() {
                InodeData::Folder(names) => names.get(name).copied(),
                InodeData::File(_) => None,
            }
        })
    }

    pub fn apply(&mut self, &Event { moment, path, call }: &Event<'a>) {
        let folder = path.parent().unwrap_or(path);
        let mut new = |content| Change::Link(vec![link(path, Some(self.add(content)))]);
        let (changed, change) = match call {
            Call::Mkdir => (folder, new(InodeData::Folder(Names::new()))),
            Call::Create => (folder, new(InodeData::File(Vec::new()))),
            Call::Remove => (folder, Change::Link(vec![link(path, None)])),
            Call::Rename { to } => {
                assert_eq!(to.parent(), Some(folder), "a rename between folders is not modelled");
                (folder, Change::Link(vec![link(path, None), link(to, self.find(path))]))
            }
            Call::Write { offset, data } => (path, Change::Write(offset, data)),
            Call::Resize { len } => (path, Change::Resize(len)),
            Call::Syncing { thread } => {
                // A file may be removed just as it is being synced.
                self.syncing.extend(self.find(path).map(|inode| (thread, (inode, moment))));
                return;
            }
            Call::Synced { thread } => return self.finish_sync(thread),
        };
        if matches!(call, Call::Create) && self.find(path).is_some() {
            return;
        }
        if let Some(inode) = self.find(changed) {
            self.inodes[inode].unsynced.push((moment, change));
        }
    }

    fn finish_sync(&mut self, thread: usize) {
        let Some((inode, since)) = self.syncing.remove(&thread) else { return };
        let Stored { durable, unsynced } = &mut self.inodes[inode];
        let covered = unsynced.partition_point(|&(moment, _)| moment < since);
        unsynced.drain(..covered).for_each(|(_, change)| durable.apply(&change));
    }

    /// The tree as running processes see it.
    pub fn current(&self) -> Tree {
        self.tree(|_, stored| stored.current())
    }

    /// One of the trees that a cut could leave now.
    pub fn after_cut(&self, rng: &mut StdRng) -> Tree {
        self.tree(|path, stored| {
            // With its latest note of a durable step, a node itself notices that it has lost one.
            let strictest = path.ends_with("COMMITS") && rng.random_bool(0.75);
            if strictest { stored.current() } else { stored.after_cut(rng) }
        })
    }

    fn tree(&self, mut content: impl FnMut(&Path, &Stored<'_>) -> InodeData) -> Tree {
        let mut tree = Tree::new();
        let mut unread = vec![(PathBuf::new(), 0)];
        while let Some((path, inode)) = unread.pop() {
            let bytes = match content(&path, &self.inodes[inode]) {
                InodeData::File(bytes) => Some(bytes),
                InodeData::Folder(names) => {
                    unread.extend(names.into_iter().map(|(name, inode)| (path.join(name), inode)));
                    None
                }
            };
            tree.insert(path, bytes);
        }
        tree.remove(Path::new(""));
        tree
    }
}

fn link(path: &Path, inode: Option<Inode>) -> (OsString, Option<Inode>) {
    (path.file_name().unwrap().to_owned(), inode)
}
