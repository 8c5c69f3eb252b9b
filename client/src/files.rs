//! Replacing a file so that a crash leaves the old content or the new, never a mixture.
//!
//! What differs between operating systems is here. On Windows a file has the permissions of its
//! folder, and a power cut soon after a replacement can bring the old content back.

use std::{
    fs::{DirBuilder, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use zeroize::Zeroize;

/// Writes `path` durably through a temporary file beside it, readable by its owner alone.
pub(crate) fn replace(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = tempfile::Builder::new().prefix(".pruw-").tempfile_in(folder_of(path))?;
    replace_through(temporary, path, write)
}

/// The same under a lock. The temporary file has a fixed name, so crashes leave at most one.
pub(crate) fn replace_locked<T>(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<T>,
) -> io::Result<T> {
    let fixed = path.with_added_extension("pruw-new");
    let _ = std::fs::remove_file(&fixed);
    let mut builder = tempfile::Builder::new();
    builder.prefix(fixed.file_name().unwrap_or_default()).rand_bytes(0);
    replace_through(builder.tempfile_in(folder_of(path))?, path, write)
}

fn replace_through<T>(
    temporary: tempfile::NamedTempFile,
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<T>,
) -> io::Result<T> {
    let mut writer = BufWriter::new(temporary.as_file());
    let written = write(&mut writer)?;
    writer.flush()?;
    // The buffer has held a key or a trainer's state.
    writer.into_parts().1.iter_mut().for_each(Zeroize::zeroize);
    temporary.as_file().sync_all()?;
    temporary.persist(path)?;
    sync_folder(folder_of(path)).map(|()| written)
}

/// Makes a folder durably, if there is none, for its owner alone.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    sync_folder(folder_of(path))
}

/// Makes the names in a folder durable.
fn sync_folder(path: &Path) -> io::Result<()> {
    // Windows refuses to open a folder as a file.
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

/// The folder that holds `path`.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
