//! Error answers, as RFC 9457 problem documents with stable codes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    guarded::{Lie, lock},
    handover::HandoverError,
    mix::MixError,
    params::ParamsError,
    round::Refusal,
    wire::WireError,
};

macro_rules! error_codes {
    ($($name:ident $(as $number:literal)? = $status:literal, $title:literal;)*) => {
        /// The cause of an error. Programs may rely on these; new ones may be added.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum ErrorCode {
            $(#[doc = $title] $name $(= $number)?,)*
            /// A code from a later release.
            #[serde(other)]
            Unknown = 31,
        }

        impl ErrorCode {
            /// The HTTP status that goes with this code.
            pub fn status(self) -> u16 {
                match self {
                    $(Self::$name => $status,)*
                    Self::Unknown => 500,
                }
            }

            /// What this code means.
            pub fn title(self) -> &'static str {
                match self {
                    $(Self::$name => $title,)*
                    Self::Unknown => "Unknown error",
                }
            }
        }
    };
}

error_codes! {
    BadRequest = 400, "The request is malformed";
    Unauthorized = 401, "The token is missing or unknown";
    KeyRevoked = 401, "The key was revoked";
    KeyRotated = 401, "The key is from before a rotation";
    Forbidden = 403, "The token's role may not do this";
    NotFound = 404, "There is no such resource";
    ModelNotFound = 404, "There is no such model";
    MethodNotAllowed = 405, "The route does not take this method";
    RequestTimeout = 408, "The request took too long";
    NameTaken = 409, "The name is taken";
    WrongModel = 409, "The key is for another model of this name";
    RoundClosed = 409, "The round is already closed";
    RoundNotOpen = 409, "The round is not open yet";
    RoundSealed = 409, "The round is sealed";
    RoundFull = 409, "The round can hold no more updates";
    AlreadySubmitted = 409, "The key has already submitted in this round";
    Outbid = 409, "A higher ballot was promised";
    TooFewUpdates = 409, "The round has too few updates";
    CannotApply = 409, "The node does not hold the round's updates";
    Paused = 409, "The model is paused";
    Conflict = 409, "The request does not fit the present state";
    VersionUnavailable = 409, "The version is not served";
    HistoryPruned = 410, "The changes since that version are pruned";
    TooLarge = 413, "The request is over a limit";
    UnsupportedMediaType = 415, "The content type is not supported";
    Internal = 500, "The service failed";
    Busy = 503, "The service is at a limit for now";
    Damaged = 503, "The node's storage is damaged";
    StorageFailed = 503, "The node's disk failed";
    NodesUnavailable = 503, "Too few nodes answered";
    DiskFull = 507, "The node's disk is full";
    // A program can cast a code to its number, so new ones go on after that of `Unknown`.
    BudgetSpent as 32 = 409, "The privacy budget is spent";
    CheckFailed = 409, "The node has caught a lie";
}

impl ErrorCode {
    /// The code as it is spelt in JSON.
    pub fn name(self) -> String {
        let mut name = String::new();
        for letter in format!("{self:?}").chars() {
            name.extend((letter.is_ascii_uppercase() && !name.is_empty()).then_some('_'));
            name.push(letter.to_ascii_lowercase());
        }
        name
    }

    /// A problem with this code.
    pub fn because(self, detail: impl ToString) -> Problem {
        let title = self.title().to_owned();
        let status = self.status();
        Problem { title, status, code: self, detail: detail.to_string() }
    }
}

/// The body of every error answer, as `application/problem+json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Problem {
    /// What the code means.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The cause, for programs.
    pub code: ErrorCode,
    /// The cause and its remedy, for people.
    pub detail: String,
}

impl From<WireError> for Problem {
    fn from(error: WireError) -> Self {
        ErrorCode::BadRequest.because(error)
    }
}

impl From<ParamsError> for Problem {
    fn from(error: ParamsError) -> Self {
        ErrorCode::BadRequest.because(error)
    }
}

impl From<HandoverError> for Problem {
    fn from(error: HandoverError) -> Self {
        ErrorCode::BadRequest.because(error)
    }
}

impl From<MixError> for Problem {
    fn from(error: MixError) -> Self {
        let code = match error {
            MixError::TooFewUpdates { .. } => ErrorCode::TooFewUpdates,
            MixError::Undecided => ErrorCode::Conflict,
            _ => ErrorCode::BadRequest,
        };
        code.because(error)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::Sealed => ErrorCode::RoundSealed,
            Refusal::Outbid => ErrorCode::Outbid,
            Refusal::NoWarrant => ErrorCode::Forbidden,
            Refusal::Malformed | Refusal::BallotTooHigh { .. } => ErrorCode::BadRequest,
            Refusal::TooFewUpdates { .. } => ErrorCode::TooFewUpdates,
            Refusal::MissingUpdate
            | Refusal::WrongShares
            | Refusal::MissingRows
            | Refusal::MissingSum
            | Refusal::DifferentTerms => ErrorCode::CannotApply,
        };
        code.because(refusal)
    }
}

#[doc(hidden)]
impl From<Lie> for Problem {
    fn from(lie: Lie) -> Self {
        ErrorCode::CheckFailed.because(lie)
    }
}

#[doc(hidden)]
impl From<lock::Refusal> for Problem {
    fn from(refusal: lock::Refusal) -> Self {
        ErrorCode::Outbid.because(refusal)
    }
}
