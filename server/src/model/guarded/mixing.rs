//! A node's calls in a mix. It takes part in one attempt at a time, and in each only once.

use pruw_core::{
    api::{ErrorCode, Phase, Problem},
    guarded::{
        Epoch,
        attempt::Participant,
        messages::{MixCall, Proposal, Reply},
        mix::{Mixer, Progress, Relayed},
    },
    ids::Digest,
    round::Ballot,
    wire,
};

use super::Guarded;
use crate::store::Batch;

/// The attempt that a node is mixing. It is in memory only.
pub(super) struct Session {
    epoch: Epoch,
    round: u64,
    ballot: Ballot,
    attempt: Digest,
    /// `None` after the last call, and after any that has failed.
    mixer: Option<Mixer>,
    /// The last call's number and answer. A repeat gets the same answer, whatever it brings.
    answered: Option<(u32, Reply, Vec<u8>)>,
}

impl Session {
    fn repeat(&self, attempt: &Digest, number: u32) -> Option<(Reply, Vec<u8>)> {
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
    ) -> Result<(Reply, Vec<u8>), Problem> {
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

        let mut rows = Vec::with_capacity(keys.len() * self.dimensions().rows_len());
        for (id, key) in attempt.included().iter().zip(keys) {
            rows.extend(self.rows_of(id, key)?);
        }
        let session = current.insert(Session {
            epoch: self.member.setup.epoch,
            round,
            ballot: *ballot,
            attempt: id,
            mixer: Some(Mixer::new(self.dimensions(), id, &nodes, rows)),
            answered: None,
        });
        self.answer(session, 0, &Relayed::default(), &[])
    }

    pub fn mix(
        &self,
        round: u64,
        call: &MixCall,
        body: &[u8],
    ) -> Result<(Reply, Vec<u8>), Problem> {
        let mut current = self.guard.session.lock();
        let session = current.as_mut().ok_or_else(ended)?;
        if let Some(answer) = session.repeat(&call.attempt, call.number) {
            return Ok(answer);
        }
        // A rival's seal or a pause ends the work early, and says why.
        self.lock_unpaused(round)?.lock_under(session.ballot)?;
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
        body: &[u8],
    ) -> Result<(Reply, Vec<u8>), Problem> {
        // Both stay empty if anything below fails, and the attempt is then over for good.
        session.answered = None;
        let mixer = session.mixer.take().ok_or_else(ended)?;
        let (progress, output) = mixer.call(&self.member, relayed, body)?;
        let reply = match progress {
            Progress::Mixing(mixer) => {
                session.mixer = Some(mixer);
                Reply { checks: output.checks, ..Reply::default() }
            }
            Progress::Done(rows) => self.keep_rows(session, &rows)?,
        };
        session.answered = Some((number, reply.clone(), output.terms.clone()));
        Ok((reply, output.terms))
    }

    /// Stores the mixed rows, which stay until the round after this one is applied, and endorses.
    fn keep_rows(&self, session: &Session, rows: &[u32]) -> Result<Reply, Problem> {
        let mut locked = self.lock_unpaused(session.round)?;
        let mut signatures = locked.open.signatures.clone();
        signatures.mixes.push(session.attempt);
        let key = signatures.rows_key(session.round, &session.attempt).expect("it was just added");
        let batch = Batch::default().put_bytes(key, &wire::symbol_bytes(rows));
        self.endorse(&mut locked, session.ballot, session.attempt, signatures, batch)
    }

    /// Frees the memory of a mix whose round is closed.
    pub(super) fn end_mix(&self, round: u64) {
        self.guard.session.lock().take_if(|session| session.round <= round);
    }
}
