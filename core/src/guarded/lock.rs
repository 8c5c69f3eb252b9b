//! The two-phase lock, by which a round gets one attempt even if the conductor and T nodes lie.
//!
//! A quorum's votes for one choice are a certificate, and a quorum's acceptances of a certificate
//! are the decision. Any two quorums share an honest node. So a ballot has at most one certificate,
//! and after a decision no later ballot gets one for another attempt: some honest voter would have
//! to be shown such a certificate first.
//!
//! This is a node's side, with no signatures in it, so that the model checker runs the same code.

use serde::{Deserialize, Serialize};

use crate::{ids::Digest, round::Ballot};

/// An attempt under a ballot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Choice {
    /// The ballot.
    pub ballot: Ballot,
    /// The attempt's id.
    pub attempt: Digest,
}

/// Why a node takes no step. Two honest conductors can cause each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Refusal {
    #[error("another conductor is closing this round under a higher ballot")]
    Outbid,
    #[error("this node has chosen another attempt under this ballot")]
    Chosen,
    #[error("this node is locked on another attempt, and was shown no later certificate")]
    Locked,
}

/// What a node must remember about the open round. It is on disk before any signature leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lock {
    /// No lower ballot is heard any more.
    pub promised: Option<Ballot>,
    /// Its last vote.
    pub voted: Option<Choice>,
    /// The choice in the last certificate that it accepted.
    pub locked: Option<Choice>,
}

fn is_rival(earlier: Option<Choice>, choice: Choice) -> bool {
    earlier.is_some_and(|earlier| earlier.ballot == choice.ballot && earlier != choice)
}

impl Lock {
    /// Hears no lower ballot from now on.
    pub fn promise(&mut self, ballot: Ballot) -> Result<(), Refusal> {
        if self.promised > Some(ballot) {
            return Err(Refusal::Outbid);
        }
        self.promised = Some(ballot);
        Ok(())
    }

    /// Votes for `choice`. `certified` is the ballot of a certificate for the same attempt, if the
    /// node was shown one.
    pub fn vote(&mut self, choice: Choice, certified: Option<Ballot>) -> Result<(), Refusal> {
        if is_rival(self.voted, choice) {
            return Err(Refusal::Chosen);
        }
        let other = self.locked.filter(|locked| locked.attempt != choice.attempt);
        // Only a strictly later certificate shows that the locked attempt was not decided.
        if other.is_some_and(|other| certified <= Some(other.ballot)) {
            return Err(Refusal::Locked);
        }
        self.promise(choice.ballot)?;
        self.voted = Some(choice);
        Ok(())
    }

    /// Accepts a certificate for `choice`, and is then locked on it.
    pub fn accept(&mut self, choice: Choice) -> Result<(), Refusal> {
        if is_rival(self.locked, choice) {
            return Err(Refusal::Chosen);
        }
        self.promise(choice.ballot)?;
        self.locked = Some(choice);
        Ok(())
    }
}
