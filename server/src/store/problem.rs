//! The one place where a failure of the store becomes an answer. The store itself never uses it.

use std::{io, time::Duration};

use pruw_core::api::{ErrorCode, Problem};

use super::{error::StoreError, stalls::longest_wait};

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

/// Fails if a call of any store has taken longer than `limit`, and has still not returned.
pub(crate) fn expect_progress(limit: Duration) -> Result<(), Problem> {
    let waited = longest_wait();
    if waited <= limit {
        return Ok(());
    }
    Err(ErrorCode::StorageFailed.because(format!(
        "this node's store has waited {} s for its disk: check the disk, and restart the node",
        waited.as_secs()
    )))
}

/// For a caller whose own call on the node's disk failed.
pub(crate) fn io_problem(error: io::Error) -> Problem {
    StoreError::from(error).into()
}
