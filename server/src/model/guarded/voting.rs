//! The steps that go through the lock: sealing, endorsing, voting and accepting.

use pruw_core::{
    api::{ErrorCode, Phase, Problem, Role},
    guarded::{
        attempt::{self, Attempt, Change},
        decision::{Certificate, Statement},
        keys::Signed,
        lock::{self, Choice, Lock},
        messages::{Inventory, Proposal, Reply, VoteRequest},
    },
    ids::Digest,
    round::{Ballot, Refusal, Round},
};
use pruw_spool::Blob;

use super::{
    Guarded, Locked, now_ms,
    open_round::{Signatures, to_json},
};
use crate::{records::ROUND, store::Batch};

/// The highest ballot that a node hears just now: its number is the clock's seconds since 1970.
///
/// So no conductor can use the ballots up. And a node that has lost its disk can promise this one,
/// and be sure that it has never heard of any above it.
pub(crate) fn latest_ballot() -> Ballot {
    Ballot { number: (now_ms() / 1000).try_into().unwrap_or(u32::MAX), proposer: u64::MAX }
}

impl Locked<'_> {
    /// The lock, once it has promised `ballot`.
    pub(super) fn lock_under(&self, ballot: Ballot) -> Result<Lock, Problem> {
        if ballot > latest_ballot() {
            let detail = "a ballot's number must not be above this node's clock, in seconds";
            return Err(ErrorCode::Outbid.because(detail));
        }
        let Signatures { voted, locked, .. } = &self.open.signatures;
        let locked = locked.as_ref().map(|&(choice, _)| choice);
        let mut lock = Lock { promised: self.state.round.promised, voted: *voted, locked };
        lock.promise(ballot)?;
        Ok(lock)
    }
}

impl Guarded<'_> {
    /// Stores a promise and what the node is about to sign, in one durable step.
    fn remember(
        &self,
        locked: &mut Locked<'_>,
        round: Round,
        signatures: Signatures,
    ) -> Result<(), Problem> {
        let batch =
            Batch::default().put_bytes(Signatures::key(locked.open.round), &to_json(&signatures));
        self.store().commit(batch.put(ROUND, &round))?;
        locked.state.round = round;
        locked.open.signatures = signatures;
        self.model.publish(&locked.state, |_| {});
        Ok(())
    }

    fn set_sealed(
        &self,
        locked: &mut Locked<'_>,
        ballot: Ballot,
        sealed: bool,
    ) -> Result<(), Problem> {
        let promised = locked.lock_under(ballot)?.promised;
        let signatures = locked.open.signatures.clone();
        let round = Round { promised, sealed, accepted: None };
        self.remember(locked, round, signatures)
    }

    pub fn seal(&self, round: u64, ballot: Ballot) -> Result<Inventory, Problem> {
        let mut locked = self.lock_unpaused(round)?;
        // This ballot may have reopened the round already, and nobody would reopen it again.
        let is_repeat = locked.state.round.promised == Some(ballot);
        if !is_repeat {
            self.set_sealed(&mut locked, ballot, true)?;
        }
        Ok(self.inventory(&locked.open))
    }

    /// Takes updates again, unless the round may have a decision.
    pub fn reopen(&self, round: u64, ballot: Ballot) -> Result<(), Problem> {
        let mut locked = self.lock_round(round)?;
        let is_locked = locked.open.signatures.locked.is_some();
        self.set_sealed(&mut locked, ballot, is_locked)
    }

    /// Checks an attempt. The answer is the first of its mix, or without one its endorsement.
    pub fn propose(&self, round: u64, proposal: &Proposal) -> Result<(Reply, Blob), Problem> {
        let Proposal { ballot, attempt, evidence } = proposal;
        attempt.validate(&self.member.committee)?;
        attempt::check_lengths(&self.member.committee, attempt.included(), evidence)?;
        let id = attempt.id(&self.member.committee.scope);
        if let Change::Mix { participants, .. } = &attempt.change {
            return self.begin_mix(round, proposal, id, participants);
        }
        let mut locked = self.lock_unpaused(round)?;
        self.check_attempt(&locked, *ballot, attempt)?;
        let signatures = locked.open.signatures.clone();
        let reply = self.endorse(&mut locked, *ballot, id, signatures)?;
        Ok((reply, Blob::default()))
    }

    /// Checks an attempt against all that this node knows for itself.
    pub(super) fn check_attempt(
        &self,
        locked: &Locked<'_>,
        ballot: Ballot,
        attempt: &Attempt,
    ) -> Result<(), Problem> {
        locked.lock_under(ballot)?;
        Self::expect_follows(locked, attempt)?;
        if let Change::Rollback { to } = attempt.change {
            if self.caller.role != Role::Owner {
                return Err(ErrorCode::CheckFailed.because(Refusal::NoWarrant));
            }
            return self.undoing(locked, to).map(drop);
        }
        self.model.expect_budget(&locked.state)?;
        let mut labels = Vec::new();
        for id in attempt.included() {
            let label = &locked.open.held(id).ok_or(Refusal::MissingUpdate)?.label;
            if !self.is_enrolled(&label.trainer) {
                let detail =
                    format!("{} has been revoked: choose the updates again", label.trainer);
                return Err(ErrorCode::CannotApply.because(detail));
            }
            labels.push(label);
        }
        if labels.len() > self.model.capacity() {
            let detail =
                "the attempt has more updates than this node's max_staged_mib has room for";
            return Err(ErrorCode::RoundFull.because(detail));
        }
        let min_updates = self.model.spec.params.min_updates;
        Ok(attempt::check_set(&labels, min_updates, &self.member.setup.cohorts)?)
    }

    /// Refuses an attempt at any round but the one that is open here.
    pub(super) fn expect_follows(locked: &Locked<'_>, attempt: &Attempt) -> Result<(), Problem> {
        locked.state.expect_open(attempt.round)?;
        if attempt.before != locked.state.head.current.history {
            return Err(ErrorCode::Conflict.because("this node has another history"));
        }
        Ok(())
    }

    /// Signs the attempt `id`, once `signatures` are on disk. A vote goes with it if the
    /// lock allows one, which saves a round trip.
    pub(super) fn endorse(
        &self,
        locked: &mut Locked<'_>,
        ballot: Ballot,
        id: Digest,
        mut signatures: Signatures,
    ) -> Result<Reply, Problem> {
        let choice = Choice { ballot, attempt: id };
        let mut lock = locked.lock_under(ballot)?;
        let has_voted = lock.vote(choice, None).is_ok();
        signatures.voted = lock.voted;
        self.remember(locked, sealed_under(&lock), signatures)?;
        self.model.phase.enter(locked.open.round, Phase::Deciding);
        Ok(Reply {
            checks: Vec::new(),
            endorsement: Some(Statement::Endorse(id).sign(&self.member)),
            vote: has_voted.then(|| Statement::Vote(choice).sign(&self.member)),
        })
    }

    pub fn vote(&self, round: u64, request: VoteRequest) -> Result<Signed, Problem> {
        let VoteRequest { ballot, proven, certified } = request;
        let committee = &self.member.committee;
        let choice = Choice { ballot, attempt: proven.verify(committee)? };
        let mut certified_under = None;
        if let Some((earlier, votes)) = certified {
            let certificate = Certificate { proven: proven.clone(), ballot: earlier, votes };
            certified_under = Some(certificate.verify(committee)?.ballot);
        }
        self.step(round, &proven.attempt, ballot, |lock, signatures| {
            lock.vote(choice, certified_under).map(|()| signatures.voted = lock.voted)
        })?;
        Ok(Statement::Vote(choice).sign(&self.member))
    }

    pub fn accept(&self, round: u64, certificate: &Certificate) -> Result<Signed, Problem> {
        let choice = certificate.verify(&self.member.committee)?;
        self.step(round, &certificate.proven.attempt, choice.ballot, |lock, signatures| {
            lock.accept(choice).map(|()| signatures.locked = Some((choice, certificate.clone())))
        })?;
        Ok(Statement::Accept(choice).sign(&self.member))
    }

    /// Takes a step of the lock for `attempt` under `ballot`, and stores its result.
    fn step(
        &self,
        round: u64,
        attempt: &Attempt,
        ballot: Ballot,
        step: impl FnOnce(&mut Lock, &mut Signatures) -> Result<(), lock::Refusal>,
    ) -> Result<(), Problem> {
        let mut locked = self.lock_unpaused(round)?;
        Self::expect_follows(&locked, attempt)?;
        let mut lock = locked.lock_under(ballot)?;
        let mut signatures = locked.open.signatures.clone();
        step(&mut lock, &mut signatures)?;
        self.remember(&mut locked, sealed_under(&lock), signatures)?;
        self.model.phase.enter(round, Phase::Deciding);
        Ok(())
    }
}

/// The node may have missed the seal. No update that comes now can be in the round.
fn sealed_under(lock: &Lock) -> Round {
    Round { promised: lock.promised, sealed: true, accepted: None }
}
