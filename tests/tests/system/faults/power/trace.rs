//! Recording what real processes do to a folder, with recorder.c.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use pruw::local::Program;
use tempfile::NamedTempFile;

use crate::faults::disk::compile;

#[derive(Clone, Copy)]
pub enum Call<'a> {
    /// Opens a file, and makes it if there is none.
    Create,
    Mkdir,
    Remove,
    Rename {
        to: &'a Path,
    },
    Write {
        offset: usize,
        data: &'a [u8],
    },
    Resize {
        len: usize,
    },
    /// A sync begins. It covers what was done until now.
    Syncing {
        thread: usize,
    },
    Synced {
        thread: usize,
    },
}

pub struct Event<'a> {
    /// Where it starts in the trace.
    pub moment: usize,
    /// Relative to the recorded folder.
    pub path: &'a Path,
    pub call: Call<'a>,
}

/// One trace of all the processes that work in a folder.
pub struct Recorder {
    root: PathBuf,
    trace: NamedTempFile,
}

impl Recorder {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), trace: NamedTempFile::new().unwrap() }
    }

    /// `program`, with what it does recorded.
    pub fn around(&self, program: impl AsRef<OsStr>) -> Program {
        static RECORDER: LazyLock<String> = LazyLock::new(|| compile("power/recorder.c", &[]));
        let arguments = [self.trace.path().into(), self.root.clone().into(), (&program).into()];
        Program::new(&*RECORDER, arguments)
    }

    /// All that has happened so far has an earlier moment than this.
    pub fn now(&self) -> usize {
        self.trace.as_file().metadata().unwrap().len() as usize
    }

    pub fn read(&self) -> Vec<u8> {
        fs::read(self.trace.path()).unwrap()
    }
}

/// The events in the trace of the folder `root`.
pub fn events<'a>(trace: &'a [u8], root: &Path) -> Vec<Event<'a>> {
    let relative = |path| Path::new::<str>(path).strip_prefix(root).unwrap();
    let mut events = Vec::new();
    let mut moment = 0;
    while moment < trace.len() {
        let line_end = moment + memchr::memchr(b'\n', &trace[moment..]).unwrap();
        let line = str::from_utf8(&trace[moment..line_end]).unwrap();
        let [kind, path, second, number, len] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line} is no record");
        };
        let number = number.parse().unwrap();
        let data = &trace[line_end + 1..][..len.parse().unwrap()];
        let call = match kind {
            "create" => Call::Create,
            "mkdir" => Call::Mkdir,
            "remove" => Call::Remove,
            "rename" => Call::Rename { to: relative(second) },
            "write" => Call::Write { offset: number, data },
            "resize" => Call::Resize { len: number },
            "syncing" => Call::Syncing { thread: number },
            "synced" => Call::Synced { thread: number },
            _ => panic!("{line} is no record"),
        };
        events.push(Event { moment, path: relative(path), call });
        moment = line_end + 1 + data.len();
    }
    events
}
