//! Everything that can go wrong. No error carries a value, a position or a token.

use std::{fmt, io, path::PathBuf};

use pruw_core::{
    api::{ErrorCode, Problem, Role},
    plan::PlanError,
};

use crate::{checkpoint::CheckpointError, tensor::ShapeError};

/// The result of an SDK call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an SDK call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    /// An argument cannot be used.
    #[error("{0}")]
    Input(String),
    /// A tensor cannot be used; `problem` says what to do about it.
    #[error("tensor {name:?} {problem}")]
    #[non_exhaustive]
    Tensor { name: String, problem: String },
    #[error(transparent)]
    Shape(#[from] ShapeError),
    #[error(transparent)]
    Checkpoint(#[from] CheckpointError),
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    Io { path: PathBuf, cause: io::Error },
    /// A key file cannot be used.
    #[error("{0}")]
    Key(String),
    #[error("this needs the {needed} key, and was given the {found} key")]
    #[non_exhaustive]
    WrongRole { needed: Role, found: Role },
    /// A trainer's saved state cannot be used.
    #[error("{0}")]
    State(String),
    #[error(transparent)]
    Nodes(#[from] NodesError),
    #[error(
        "round {round} needs {needed} updates and has {usable}{}: it stays open",
        if staged > usable { format!(", besides {} that are incomplete or inconsistent", staged - usable) } else { String::new() }
    )]
    #[non_exhaustive]
    TooFewUpdates { round: u64, needed: u32, staged: u32, usable: u32 },
    #[error(
        "round {round} cannot be closed: rounds count from 1, and round {open} is the open one"
    )]
    #[non_exhaustive]
    RoundNotOpen { round: u64, open: u64 },
    /// The nodes' data contradict each other, and it cannot be told which are wrong.
    #[error("{0}")]
    Inconsistent(String),
    /// The model's present state does not allow the call.
    #[error("{0}")]
    Conflict(String),
    /// A submit failed after the trainer had taken the update into its state. The update is not
    /// lost, and submitting the same delta again does not count it twice.
    #[error(transparent)]
    Unsent(Box<Error>),
}

/// What a program can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Change the arguments or the files.
    Input,
    /// Use another key.
    Key,
    /// Mend the local file system.
    Io,
    /// Try again when more nodes are up or repaired.
    Unavailable,
    /// Try again when more updates are staged.
    TooFewUpdates,
    /// Verify and repair the nodes.
    Inconsistent,
    /// The model's state is in the way; [`Error::code`] may say more.
    Conflict,
}

impl Error {
    /// The broad kind of this error.
    pub fn kind(&self) -> ErrorKind {
        use ErrorCode::*;
        match self {
            Self::Checkpoint(error) if error.io_kind().is_some() => ErrorKind::Io,
            Self::Input(_)
            | Self::Tensor { .. }
            | Self::Shape(_)
            | Self::Checkpoint(_)
            | Self::Plan(_)
            | Self::State(_) => ErrorKind::Input,
            Self::Io { .. } => ErrorKind::Io,
            Self::Key(_) | Self::WrongRole { .. } => ErrorKind::Key,
            Self::TooFewUpdates { .. } => ErrorKind::TooFewUpdates,
            Self::Inconsistent(_) => ErrorKind::Inconsistent,
            Self::Conflict(_) | Self::RoundNotOpen { .. } => ErrorKind::Conflict,
            Self::Unsent(error) => error.kind(),
            Self::Nodes(error) => match error.code() {
                Some(Unauthorized | KeyRevoked | KeyRotated | Forbidden | WrongModel) => {
                    ErrorKind::Key
                }
                Some(BadRequest | TooLarge) => ErrorKind::Input,
                Some(
                    NameTaken | RoundSealed | RoundFull | AlreadySubmitted | Paused | Conflict
                    | Outbid | BudgetSpent,
                ) => ErrorKind::Conflict,
                _ => ErrorKind::Unavailable,
            },
        }
    }

    /// The code that most of the failing nodes gave, if they refused with one.
    pub fn code(&self) -> Option<ErrorCode> {
        self.nodes().and_then(NodesError::code)
    }

    /// Which nodes failed and why, if that is the trouble.
    pub fn nodes(&self) -> Option<&NodesError> {
        match self {
            Self::Nodes(error) => Some(error),
            Self::Unsent(error) => error.nodes(),
            _ => None,
        }
    }

    pub(crate) fn tensor(name: &str, problem: impl Into<String>) -> Self {
        Self::Tensor { name: name.to_owned(), problem: problem.into() }
    }

    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { path: path.into(), cause }
    }
}

/// Why one node was of no use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// No connection could be made, or it broke.
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    /// It took too long.
    #[error("did not answer in time")]
    TimedOut,
    /// It answered with an error.
    #[error("{0}")]
    Refused(Problem),
    /// Its answer made no sense.
    #[error("gave a bad answer: {0}")]
    BadAnswer(String),
    /// It holds this version, where the others hold a later one.
    #[error("is behind, at version {0}: `pruw commit` catches it up")]
    Behind(u64),
}

/// The number that stands for `pruw conduct` where a node's is expected.
pub(crate) const SERVICE: u32 = 0;

pub(crate) fn party(node: u32) -> String {
    if node == SERVICE { "the conductor".to_owned() } else { format!("node {node}") }
}

/// One node's failure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} ({url}): {cause}", party(*node))]
#[non_exhaustive]
pub struct NodeFailure {
    /// Its number, from 1. The service that [`Options::via`](crate::Options::via) names is 0.
    pub node: u32,
    /// Its address.
    pub url: String,
    /// What went wrong.
    pub cause: Cause,
}

impl NodeFailure {
    /// The code of the node's refusal, if it refused.
    pub fn code(&self) -> Option<ErrorCode> {
        match &self.cause {
            Cause::Refused(problem) => Some(problem.code),
            _ => None,
        }
    }
}

/// Too few nodes did what was asked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodesError {
    /// What was tried, such as "read the model".
    pub action: &'static str,
    /// How many nodes it takes.
    pub needed: usize,
    /// The nodes that failed, in order.
    pub failures: Vec<NodeFailure>,
}

impl NodesError {
    /// The code that most of the failing nodes gave, if they refused with one.
    pub fn code(&self) -> Option<ErrorCode> {
        let count = |code: &_| self.failures.iter().filter(|other| other.code() == *code).count();
        self.failures.iter().map(NodeFailure::code).max_by_key(count).flatten()
    }

    pub(crate) fn has_bad_answer(&self) -> bool {
        self.failures.iter().any(|failure| matches!(failure.cause, Cause::BadAnswer(_)))
    }

    pub(crate) fn any(&self, codes: &[ErrorCode]) -> bool {
        self.failures.iter().filter_map(NodeFailure::code).any(|code| codes.contains(&code))
    }
}

impl std::error::Error for NodesError {}

impl fmt::Display for NodesError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [failure @ NodeFailure { node: SERVICE, .. }] = &self.failures[..] {
            return write!(f, "cannot {} through {failure}", self.action);
        }
        let plural = if self.needed == 1 { "" } else { "s" };
        write!(f, "cannot {}, which takes {} node{plural}", self.action, self.needed)?;
        for (position, failure) in self.failures.iter().enumerate() {
            let alike =
                |other: &&NodeFailure| failure.code().is_some() && other.cause == failure.cause;
            if self.failures[..position].iter().any(|other| alike(&other)) {
                continue;
            }
            let nodes: Vec<_> =
                self.failures.iter().filter(alike).map(|other| other.node.to_string()).collect();
            match nodes.len() {
                0 | 1 => write!(f, "\n  {failure}")?,
                _ => write!(f, "\n  nodes {}: {}", nodes.join(", "), failure.cause)?,
            }
        }
        Ok(())
    }
}
