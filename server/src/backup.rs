//! Copying a node's folder, also while the node runs.
//!
//! Only the node can copy a database at rest, so the command asks it to, through files in `data`.
//! That needs no token and no address, and nobody can ask who could not read the files anyway.
//!
//! | file | is |
//! | --- | --- |
//! | `backup-ID.request` | Locked by the command for as long as it runs. |
//! | `backup-ID.new`, then `backup-ID` | The node's copy of its store, which the command copies on. |
//! | `backup-ID.failed` | Why there is none. |
//!
//! The node removes them all once the request is no longer locked, however the command has ended.

mod answer;

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use pruw_migrations::folder::sync_tree;

pub(crate) use self::answer::answer_requests;
use self::answer::{FAILED, PREFIX, REQUEST};
use crate::{
    Config, Error, config,
    folders::{RESTORED, copy_tree},
};

/// How long a running node may take to begin.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(50);

/// Copies the node in `folder`, running or not, into the new folder `out`.
///
/// Each model is as it was at one moment after this call began. A node that is started on the copy
/// knows that it was restored.
pub fn back_up(folder: &Path, out: &Path) -> Result<(), Error> {
    Config::load(folder)?;
    let at_out = |cause| Error::Io { path: out.to_owned(), cause };
    DirBuilder::new().mode(0o700).create(out).map_err(at_out)?;
    let copied = fill(folder, out).map_err(|cause| Error::Backup(cause.to_string()));
    copied.inspect_err(|_| drop(fs::remove_dir_all(out)))
}

fn fill(folder: &Path, out: &Path) -> io::Result<()> {
    if out.canonicalize()?.starts_with(folder.canonicalize()?) {
        return Err(io::Error::other("the copy cannot be inside the node's folder"));
    }
    fs::create_dir(out.join("data"))?;
    File::create(out.join("data").join(RESTORED))?;
    copy_store(&folder.join("data"), &out.join("data/store"))?;
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        // The root of a volume has a folder that only the system may read.
        if name != "data" && name != config::FILE && name != "lost+found" {
            copy_tree(&folder.join(&name), &out.join(&name))?;
        }
    }
    // The settings come last, so that no node starts on a copy that was interrupted.
    sync_tree(out)?;
    fs::copy(folder.join(config::FILE), out.join(config::FILE))?;
    sync_tree(out)
}

fn copy_store(data: &Path, out: &Path) -> io::Result<()> {
    if !data.join("store").try_exists()? {
        return Err(io::Error::other("it has no data yet: start it once"));
    }
    // A folder that was restored and never started has no lock yet.
    let lock = File::open(data.join("lock")).or_else(|_| File::create(data.join("lock")))?;
    if !is_held(&lock)? {
        // The lock is ours now, so no node starts meanwhile.
        return copy_tree(&data.join("store"), out);
    }
    let answer = data.join(format!("{PREFIX}{:016x}", rand::random::<u64>()));
    let _request = ask(&answer)?;
    wait_for(&answer, &lock)?;
    copy_tree(&answer, out)
}

/// Whether another process has locked `file`. If not, this one now has.
fn is_held(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn ask(answer: &Path) -> io::Result<File> {
    // Under its real name, the node would remove it before it is locked.
    let draft = answer.with_file_name(format!("request-{:016x}", rand::random::<u64>()));
    let request = File::create_new(&draft)?;
    request.lock()?;
    // The node may be another user, and must open it to see the lock.
    request.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    fs::rename(draft, answer.with_extension(REQUEST))?;
    Ok(request)
}

fn wait_for(answer: &Path, lock: &File) -> io::Result<()> {
    let mut last_sign = Instant::now();
    while !answer.try_exists()? {
        let failure = fs::read_to_string(answer.with_extension(FAILED)).unwrap_or_default();
        if !failure.is_empty() {
            return Err(io::Error::other(failure));
        }
        if !is_held(lock)? {
            return Err(io::Error::other("it stopped meanwhile: run the command again"));
        }
        if answer.with_extension("new").exists() {
            last_sign = Instant::now();
        } else if last_sign.elapsed() > PATIENCE {
            let why = "it does not answer: see its log, or stop it if it is of an earlier release";
            return Err(io::Error::other(why));
        }
        thread::sleep(POLL);
    }
    Ok(())
}
