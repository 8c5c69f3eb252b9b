//! Where this program keeps the messages of a round that are too long for memory.

use std::io;

use pruw_core::{api::ErrorCode, guarded::paged::Fault};
use pruw_spool::Spool;

use crate::Cause;

pub(crate) fn spool() -> Spool {
    Spool::new(std::env::temp_dir())
}

/// For a request that has failed here, and not at its node.
pub(crate) fn cause_of(error: io::Error) -> Cause {
    Cause::Refused(ErrorCode::StorageFailed.because(format!(
        "its message cannot be kept in {} on the machine that asked: {error}. Make room there, or \
         set TMPDIR",
        std::env::temp_dir().display()
    )))
}

/// For an answer that could not be read in pages.
pub(crate) fn cause_of_fault(fault: Fault) -> Cause {
    match fault {
        Fault::Lie(lie) => Cause::BadAnswer(lie.to_string()),
        Fault::Io(error) => cause_of(error),
    }
}
