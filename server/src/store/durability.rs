//! Making real the two syncs that sled 0.34.7 takes for granted on Linux.
//!
//! - It ends each write to its log with `sync_file_range`, which saves neither the file's length
//!   nor the drive's cache. It then writes over segments whose replacement a power cut would lose.
//! - At start-up it renames a new snapshot into place, and at once wipes the segments that only a
//!   start without that snapshot needs. It never syncs the folder in between.
//!
//! sled has no setting for either, so this module defines those two functions of the C library
//! itself. The linker gives them to all Rust code in the same executable or shared library.
#![allow(unsafe_code)]

use std::{
    cell::{Cell, RefCell},
    ffi::{c_char, c_int, c_uint},
    fs::{self, File},
    hint::black_box,
    os::fd::AsRawFd,
};

// A shared library's calls go to the first library in the process that exports the name, and
// Python has loaded the C library long before ours. Hidden names are bound when linking instead.
std::arch::global_asm!(".hidden sync_file_range", ".hidden rename");

thread_local! {
    /// The folder that this thread syncs after each rename.
    static FOLDER: RefCell<Option<File>> = const { RefCell::new(None) };
    /// This thread's calls of the two functions.
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

#[unsafe(no_mangle)]
extern "C" fn sync_file_range(file: c_int, _offset: i64, _len: i64, _flags: c_uint) -> c_int {
    CALLS.set(CALLS.get() + 1);
    #[cfg(test)]
    super::deadlock::wait_at_gate();
    // SAFETY: it touches no memory, and refuses a number that is no open file.
    unsafe { libc::fdatasync(file) }
}

/// The C library's `rename`, except within [`syncing_renames`].
#[unsafe(no_mangle)]
unsafe extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    CALLS.set(CALLS.get() + 1);
    // SAFETY: the caller owes `rename` two C strings, which is all that `renameat` needs.
    let result = unsafe { libc::renameat(libc::AT_FDCWD, from, libc::AT_FDCWD, to) };
    // A thread that is ending may rename after its locals are gone.
    match FOLDER.try_with(|folder| folder.borrow().as_ref().map(File::as_raw_fd)) {
        // SAFETY: it touches no memory.
        Ok(Some(folder)) if result == 0 => unsafe { libc::fsync(folder) },
        _ => result,
    }
}

/// Runs `work`, which does not panic, and syncs `folder` after each rename that it makes.
pub(super) fn syncing_renames<T>(folder: File, work: impl FnOnce() -> T) -> T {
    FOLDER.set(Some(folder));
    let result = work();
    FOLDER.set(None);
    result
}

/// Whether the calls that sled makes arrive here. An unusual way of linking could undo that.
pub(crate) fn is_in_force() -> bool {
    let before = CALLS.get();
    // The compiler must not see the callee, or it might choose ours where the linker does not.
    let as_linked: unsafe extern "C" fn(c_int, i64, i64, c_uint) -> c_int = libc::sync_file_range;
    // SAFETY: either function only refuses this number.
    unsafe { black_box(as_linked)(-1, 0, 0, 0) };
    let _ = fs::rename("", "");
    CALLS.get() == before + 2
}
