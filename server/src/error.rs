//! Why a node cannot be set up, started or backed up.

use std::{io, path::PathBuf};

use pruw_http::ListenError;

/// Why a node cannot be set up, started or backed up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error("{}: {cause}", path.display())]
    Config { path: PathBuf, cause: String },
    #[error("{} already holds a node", .0.display())]
    Exists(PathBuf),
    #[error("another process is already serving {}", .0.display())]
    InUse(PathBuf),
    #[error("cannot make a certificate: {0}")]
    Certificate(String),
    #[error("{}: {cause}", path.display())]
    Format { path: PathBuf, cause: pruw_migrations::Error },
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("this program is linked so that its database would not survive a power cut")]
    UnsafeSyncs,
    #[error("cannot set a limit: {0}")]
    Limit(String),
    #[error("cannot back the node up: {0}")]
    Backup(String),
}
