//! The one place where a failure of the store becomes an answer. The store itself never uses it.

use std::io;

use pruw_core::api::{ErrorCode, Problem};

use super::error::StoreError;

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let (code, remedy) = match error {
            StoreError::Damaged(_) => (ErrorCode::Damaged, "run `pruw repair`"),
            StoreError::DiskFull => (ErrorCode::DiskFull, "it serves again once there is space"),
            StoreError::Io(_) => {
                (ErrorCode::StorageFailed, "it serves again once the cause is gone")
            }
            StoreError::Closed => (ErrorCode::Busy, "ask again"),
        };
        code.because(format!("{error}: {remedy}"))
    }
}

/// For a caller who finds that what the store gave it makes no sense.
pub(crate) fn damaged(what: impl ToString) -> Problem {
    StoreError::damaged(what).into()
}

/// For a caller whose own call on the node's disk failed.
pub(crate) fn io_problem(error: io::Error) -> Problem {
    StoreError::from(error).into()
}
