//! Replacing a file so that a crash leaves the old content or the new, never a mixture.

use std::{
    fs::File,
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
pub(crate) fn replace_locked(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> io::Result<()> {
    let fixed = path.with_added_extension("pruw-new");
    let _ = std::fs::remove_file(&fixed);
    let mut builder = tempfile::Builder::new();
    builder.prefix(fixed.file_name().unwrap_or_default()).rand_bytes(0);
    replace_through(builder.tempfile_in(folder_of(path))?, path, write)
}

fn replace_through(
    temporary: tempfile::NamedTempFile,
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> io::Result<()> {
    let mut writer = BufWriter::new(temporary.as_file());
    write(&mut writer)?;
    writer.flush()?;
    // The buffer has held a key or a trainer's state.
    writer.into_parts().1.iter_mut().for_each(Zeroize::zeroize);
    temporary.as_file().sync_all()?;
    temporary.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

/// The folder that holds `path`.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
