//! Why the store can fail.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

/// A failure of the store. No variant quotes stored bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    /// What is on disk is not what was written. Only a repair mends that.
    #[error("this node's storage is damaged ({0})")]
    Damaged(String),
    #[error("this node's disk is full")]
    DiskFull,
    /// The system refused a call, for the reason given. The data may well be sound.
    #[error("this node's disk failed ({0})")]
    Io(String),
    /// The store was closed on purpose, and another may have taken its place.
    #[error("the model was just closed, replaced or deleted")]
    Closed,
}

impl StoreError {
    pub fn damaged(what: impl ToString) -> Self {
        Self::Damaged(what.to_string())
    }

    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_))
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        // sled passes some errors on as text only, in their `Debug` or their `Display` form.
        let error = os_code_in(&error.to_string()).map_or(error, io::Error::from_raw_os_error);
        let text = error.to_string();
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::DiskFull,
            _ if text.contains(&io::Error::from(Errno::NOSPC).to_string()) => Self::DiskFull,
            ErrorKind::UnexpectedEof | ErrorKind::InvalidData => {
                Self::damaged("a file is cut short")
            }
            _ => Self::Io(text),
        }
    }
}

fn os_code_in(debug_text: &str) -> Option<i32> {
    debug_text.split_once("Os { code: ")?.1.split_once(',')?.0.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_recognised_in_each_form_that_sled_gives_it() {
        let full = io::Error::from(Errno::NOSPC);
        for text in [format!("{full:?}"), format!("cannot write: {full}")] {
            assert_eq!(StoreError::from(io::Error::other(text)), StoreError::DiskFull);
        }
        assert_eq!(StoreError::from(full), StoreError::DiskFull);
        let broken = io::Error::from(Errno::IO);
        let relayed = io::Error::other(format!("{broken:?}"));
        assert_eq!(StoreError::from(relayed), StoreError::Io(broken.to_string()));
    }
}
