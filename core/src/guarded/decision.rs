//! The three things that nodes sign on the way to a decision, and what enough of each amount to.
//!
//! | enough | are | and show |
//! | --- | --- | --- |
//! | endorsements | a [`Proven`] attempt | that it follows the rules, and that its rows are on disk |
//! | votes | a [`Certificate`] | that it is the only choice of its ballot |
//! | acceptances | a [`Decided`] attempt | that it is the only attempt of its round |

use serde::{Deserialize, Serialize};

use super::{
    Lie, Scope,
    attempt::Attempt,
    keys::{Committee, Member, Signed},
    lock::Choice,
};
use crate::{ids::Digest, round::Ballot};

/// What a node says with a signature.
#[derive(Clone, Copy, Debug)]
pub enum Statement {
    /// It has checked the attempt with this id, and will keep what applying it takes.
    Endorse(Digest),
    /// Its [`Lock`](super::lock::Lock) has voted for this.
    Vote(Choice),
    /// Its lock has accepted a certificate for this.
    Accept(Choice),
}

impl Statement {
    fn digest(&self, scope: &Scope) -> Digest {
        let (label, choice) = match self {
            Self::Endorse(attempt) => return scope.transcript("endorse").digest(attempt).finish(),
            Self::Vote(choice) => ("vote", choice),
            Self::Accept(choice) => ("accept", choice),
        };
        let Choice { ballot: Ballot { number, proposer }, attempt } = choice;
        scope.transcript(label).number((*number).into()).number(*proposer).digest(attempt).finish()
    }

    /// The signature of `member`.
    pub fn sign(&self, member: &Member) -> Signed {
        member.sign(&self.digest(member.scope()))
    }

    /// Checks one node's signature.
    pub fn verify(&self, committee: &Committee, signed: &Signed) -> Result<(), Lie> {
        committee.verify(&self.digest(&committee.scope), signed)
    }
}

/// An attempt with its proof.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proven {
    /// The attempt.
    pub attempt: Attempt,
    /// Of all the nodes of its mix, or without one of any 2T + 1.
    pub endorsements: Vec<Signed>,
}

impl Proven {
    /// Checks the proof, and returns the attempt's id.
    pub fn verify(&self, committee: &Committee) -> Result<Digest, Lie> {
        self.attempt.validate(committee)?;
        let what = "the proof of an attempt";
        let signers = self.endorsements.iter().map(|signed| signed.node);
        // One node of a mix may be the only one whose check has failed, so none can be spared.
        if let Some(mixers) = self.attempt.mixers()
            && !signers.eq(mixers.iter().copied())
        {
            return Err(Lie::TooFewSigners { what, needed: mixers.len() });
        }
        let id = self.attempt.id(&committee.scope);
        let statement = Statement::Endorse(id).digest(&committee.scope);
        committee.verify_all(
            &statement,
            &self.endorsements,
            committee.dimensions.checkers(),
            what,
        )?;
        Ok(id)
    }
}

/// A quorum's votes for a proven attempt under one ballot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Certificate {
    /// A vote can travel with an endorsement, before there is a proof. It counts only with one.
    pub proven: Proven,
    pub ballot: Ballot,
    pub votes: Vec<Signed>,
}

impl Certificate {
    /// Checks the proof and the votes, and returns what they are for.
    pub fn verify(&self, committee: &Committee) -> Result<Choice, Lie> {
        let choice = Choice { ballot: self.ballot, attempt: self.proven.verify(committee)? };
        let statement = Statement::Vote(choice).digest(&committee.scope);
        let quorum = committee.dimensions.quorum();
        committee.verify_all(&statement, &self.votes, quorum, "a certificate")?;
        Ok(choice)
    }
}

/// A quorum's acceptances of one certificate. Nothing is opened or applied without this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Decided {
    pub attempt: Attempt,
    pub ballot: Ballot,
    pub acceptances: Vec<Signed>,
}

impl Decided {
    /// Checks the acceptances, and returns the attempt's id.
    pub fn verify(&self, committee: &Committee) -> Result<Digest, Lie> {
        let choice = Choice { ballot: self.ballot, attempt: self.attempt.id(&committee.scope) };
        let statement = Statement::Accept(choice).digest(&committee.scope);
        let quorum = committee.dimensions.quorum();
        committee.verify_all(&statement, &self.acceptances, quorum, "a decision")?;
        Ok(choice.attempt)
    }
}
