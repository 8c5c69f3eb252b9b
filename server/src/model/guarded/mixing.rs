//! A node's calls in a mix. It takes part in one attempt at a time, and in each only once.

use pruw_core::{
    api::{ErrorCode, Phase, Problem},
    guarded::{
        Epoch,
        attempt::Participant,
        lock::Refusal,
        messages::{MixCall, Proposal, Reply},
        mix::{Mixer, Progress, Relayed},
        paged::{Source, Tape, append_symbols},
    },
    ids::Digest,
    round::Ballot,
};
use pruw_spool::Blob;

use super::{Guarded, problem_of, rows::StoredRows};
use crate::store::io_problem;

/// The attempt that a node is mixing. It is in memory only.
pub(super) struct Session {
    epoch: Epoch,
    round: u64,
    ballot: Ballot,
    attempt: Digest,
    /// `None` after the last call, and after any that has failed.
    mixer: Option<Mixer>,
    /// The last call's number and answer. A repeat gets the same answer, whatever it brings.
    answered: Option<(u32, Reply, Blob)>,
}

impl Session {
    fn repeat(&self, attempt: &Digest, number: u32) -> Option<(Reply, Blob)> {
        let (answered, reply, terms) = self.answered.as_ref()?;
        (self.attempt == *attempt && *answered == number).then(|| (reply.clone(), terms.clone()))
    }
}

fn ended() -> Problem {
    ErrorCode::Conflict.because("this node is not at that call of that attempt: begin another")
}

impl Guarded<'_> {
    pub(super) fn begin_mix(
        &self,
        round: u64,
        proposal: &Proposal,
        id: Digest,
        participants: &[Participant],
    ) -> Result<(Reply, Blob), Problem> {
        let Proposal { ballot, attempt, .. } = proposal;
        let mut current = self.guard.session.lock();
        if let Some(answer) = current.as_ref().and_then(|session| session.repeat(&id, 0)) {
            return Ok(answer);
        }
        let locked = self.lock_unpaused(round)?;
        self.check_attempt(&locked, *ballot, attempt)?;
        let keys = Self::keys_of(&locked.open, attempt.included())?;
        drop(locked);

        // Using the nonce up is what keeps this attempt from ever running here again.
        let node = self.member.node();
        let mut nonce = self.guard.nonce.lock();
        nonce
            .take_if(|&mut nonce| participants.contains(&Participant { node, nonce }))
            .ok_or_else(ended)?;
        drop(nonce);
        *current = None;
        let nodes = Vec::from_iter(participants.iter().map(|participant| participant.node));
        self.model.phase.enter_among(round, Phase::Mixing, &nodes);

        let mut rows = Box::new(self.model.spool());
        rows.reserve(4 * keys.len() * self.dimensions().rows_len());
        for (id, key) in attempt.included().iter().zip(keys) {
            append_symbols(&mut *rows, &self.rows_of(id, key)?).map_err(io_problem)?;
        }
        let session = current.insert(Session {
            epoch: self.member.setup.epoch,
            round,
            ballot: *ballot,
            attempt: id,
            mixer: Some(Mixer::new(self.dimensions(), id, &nodes, rows)),
            answered: None,
        });
        self.answer(session, 0, &Relayed::default(), &Blob::default())
    }

    pub fn mix(&self, round: u64, call: &MixCall, body: &Blob) -> Result<(Reply, Blob), Problem> {
        let mut current = self.guard.session.lock();
        let Some(session) = current.as_mut() else {
            // If a rival has closed the round, that is the better answer.
            drop(self.lock_unpaused(round)?);
            return Err(ended());
        };
        if let Some(answer) = session.repeat(&call.attempt, call.number) {
            return Ok(answer);
        }
        // A rival's seal or a pause ends the work early, and says why.
        self.lock_unpaused(round)?.lock_under(session.ballot)?;
        // The rival's own mix may have taken this one's place already.
        if (session.epoch, session.round) == (self.member.setup.epoch, round)
            && session.attempt != call.attempt
        {
            return Err(Refusal::Outbid.into());
        }
        let next = session.answered.as_ref().map(|(answered, ..)| answered + 1);
        let is_next = (session.epoch, session.round, session.attempt, next)
            == (self.member.setup.epoch, round, call.attempt, Some(call.number));
        if !is_next {
            return Err(ended());
        }
        self.answer(session, call.number, &call.relayed, body)
    }

    fn answer(
        &self,
        session: &mut Session,
        number: u32,
        relayed: &Relayed,
        body: &Blob,
    ) -> Result<(Reply, Blob), Problem> {
        // Both stay empty if anything below fails, and the attempt is then over for good.
        session.answered = None;
        let mixer = session.mixer.take().ok_or_else(ended)?;
        let mut terms = self.model.spool();
        let reply = match mixer.call(&self.member, relayed, body, &mut terms).map_err(problem_of)? {
            Progress::Mixing(mixer, checks) => {
                session.mixer = Some(mixer);
                Reply { checks, ..Reply::default() }
            }
            Progress::Done(rows) => self.keep_rows(session, &*rows)?,
        };
        let terms = terms.finish();
        session.answered = Some((number, reply.clone(), terms.clone()));
        Ok((reply, terms))
    }

    /// Stores the mixed rows, which stay until the round after this one is applied, and endorses.
    fn keep_rows(&self, session: &Session, rows: &dyn Source) -> Result<Reply, Problem> {
        // Only a session adds to the list, so this place stays free while the round is unlocked.
        let place = self.lock_unpaused(session.round)?.open.signatures.mixes.len();
        StoredRows::new(self.store(), session.round, place, rows.size()).write(rows)?;
        let mut locked = self.lock_unpaused(session.round)?;
        let mut signatures = locked.open.signatures.clone();
        signatures.mixes.push(session.attempt);
        self.endorse(&mut locked, session.ballot, session.attempt, signatures)
    }

    /// Frees the memory of a mix whose round is closed.
    pub(super) fn end_mix(&self, round: u64) {
        self.guard.session.lock().take_if(|session| session.round <= round);
    }
}
