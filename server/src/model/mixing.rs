//! A node's steps in mixing a round, and in opening its indices once it is decided.

use std::sync::Arc;

use pruw_core::{
    api::{Envelopes, ErrorCode, Phase, Problem, Turn},
    handover::{Received, Subject, Transfer},
    ids::Digest,
    mix::{self, Mix, MixError, MixPlan, Opening, Vote},
    round::{Ballot, Decision, Refusal},
    sum::Sum,
    wire,
};

use super::{
    Caller, Model,
    buffers::{Incoming, KeptMix, Payload, Session, forgotten},
};
use crate::{
    records::{items_of, number_of, versioned},
    store::{Batch, Key, Table, damaged},
};

/// A node as a member of the groups that mix.
pub(crate) struct Mixer<'m> {
    model: &'m Model,
}

impl<'m> Mixer<'m> {
    pub fn of(model: &'m Model) -> Self {
        Self { model }
    }

    fn check_plan(&self, round: u64, plan: MixPlan) -> Result<Mix, Problem> {
        if !self.model.rules.mixes(&self.model.spec.params) {
            return Err(ErrorCode::Conflict.because("this model does not mix its rounds"));
        }
        Ok(Mix::new(plan, &self.model.spec.params, self.model.spec.instance, round)?)
    }

    fn session(&self, attempt: &Digest) -> Result<Arc<Session>, Problem> {
        self.model.buffers.lock().session(attempt).ok_or_else(|| forgotten("that mix"))
    }

    pub fn begin(&self, caller: &Caller, round: u64, plan: MixPlan) -> Result<Envelopes, Problem> {
        self.model.lock_sound()?.expect_open(round)?;
        self.model.expect_unpaused(caller)?;
        if plan.included.len() > self.model.capacity() {
            return Err(ErrorCode::TooLarge.because(format!(
                "the mix has {} updates, and this node's max_staged_mib has room for {}",
                plan.included.len(),
                self.model.capacity()
            )));
        }
        let mix = Arc::new(self.check_plan(round, plan)?);
        let envelopes = mix.envelopes(&*self.model.pairs()?);
        self.model.phase.enter_among(round, Phase::Mixing, &mix.plan.nodes);
        self.model.buffers.lock().begin(mix);
        Ok(Envelopes { envelopes })
    }

    /// Reorders the rows and renews their noise, as every member of this step's group does.
    pub fn take_turn(&self, round: u64, attempt: &Digest, turn: Turn) -> Result<(), Problem> {
        self.model.lock_sound()?.expect_open(round)?;
        let session = self.session(attempt)?;
        let seed = session.mix.seed(&*self.model.pairs()?, turn.step, turn.sealed.as_deref())?;
        let mut rows = session.rows.lock();
        if rows.as_ref().is_some_and(|&(taken, _)| taken >= turn.step) {
            return Ok(());
        }
        // Rows come only from the step before, so finished rows have passed every group.
        let before = match (turn.step.checked_sub(1), &*rows) {
            (None, _) => Arc::new(self.stack(&session)?),
            (Some(step), Some((taken, own))) if *taken == step => own.clone(),
            (Some(step), _) => {
                let delivery = session.mix.delivery(step);
                let mut buffers = self.model.buffers.lock();
                let payload =
                    buffers.delivered(delivery).ok_or_else(|| forgotten("the step before"))?;
                buffers.discard(Incoming::Shares(delivery));
                payload.symbols.clone()
            }
        };
        let after = mix::shuffle(
            self.model.spec.params.update_code(),
            self.model.spec.node,
            &seed,
            &before,
        );
        *rows = Some((turn.step, Arc::new(after)));
        Ok(())
    }

    /// The rows of a mix's updates, before the first step.
    fn stack(&self, session: &Session) -> Result<Vec<u32>, Problem> {
        let state = self.model.lock_sound()?;
        state.expect_open(session.mix.round)?;
        let updates = state.staging.select(&session.mix.plan.included, &self.model.spec.params)?;
        let rows = mix::stack(updates.iter().map(|staged| &staged.update.symbols[..]));
        session.totals.get_or_init(|| mix::totals(&rows));
        Ok(rows)
    }

    /// The mix that a subject is of, and the step. It must name them exactly as the plan does.
    fn mix_of(&self, subject: Subject) -> Result<(Arc<Mix>, u32), Problem> {
        let Subject::Rows { round, attempt, step, .. } = subject else {
            return Err(
                ErrorCode::BadRequest.because("this node does not know that kind of subject")
            );
        };
        let mix = match self.session(&attempt) {
            Ok(session) => session.mix.clone(),
            Err(why) => self.kept(round, &attempt)?.ok_or(why)?.mix.clone(),
        };
        if step > mix.last_step() || mix.delivery(step).subject != subject {
            return Err(MixError::Malformed.into());
        }
        Ok((mix, step))
    }

    /// Rows that are not finished go only from the group that made them to the next group.
    pub(super) fn check_route(&self, transfer: &Transfer) -> Result<(), Problem> {
        let Subject::Rows { .. } = transfer.delivery.subject else { return Ok(()) };
        let (mix, step) = self.mix_of(transfer.delivery.subject)?;
        let is_next =
            transfer.group == mix.groups[step as usize] && mix.has(step + 1, transfer.target);
        if step == mix.last_step() || is_next { Ok(()) } else { Err(MixError::NotInGroup.into()) }
    }

    /// This node's shares of the rows after a step, if it took that step or has kept them.
    pub(super) fn rows_of(&self, subject: Subject) -> Result<Arc<Vec<u32>>, Problem> {
        let (mix, step) = self.mix_of(subject)?;
        let made = self.session(&mix.attempt).ok().and_then(|session| session.rows.lock().clone());
        match made {
            Some((taken, rows)) if taken == step => Ok(rows),
            _ => {
                let kept = self.kept(mix.round, &mix.attempt)?.filter(|_| step == mix.last_step());
                Ok(kept.ok_or_else(|| forgotten("those rows"))?.rows.clone())
            }
        }
    }

    /// Stores a mix's finished rows. Returns this node's share of their drift, if it has one.
    ///
    /// Any attempt that is kept may be the one that a later conductor has to finish, so all stay
    /// until the round after theirs is applied.
    pub(super) fn keep_rows(
        &self,
        caller: &Caller,
        subject: Subject,
        delivered: Option<Arc<Payload>>,
    ) -> Result<Vec<u32>, Problem> {
        let (mix, step) = self.mix_of(subject)?;
        if step != mix.last_step() {
            return Err(
                ErrorCode::Conflict.because("only rows that have passed every group are kept")
            );
        }
        let rows = delivered
            .map_or_else(|| self.rows_of(subject), |payload| Ok(payload.symbols.clone()))?;
        let state = self.model.lock_sound()?;
        state.expect_open(mix.round)?;
        self.model.expect_unpaused(caller)?;
        if self.kept_plan(mix.round, &mix.attempt)?.is_none() {
            let earlier =
                self.model.store.items(Table::Mixes, items_of(mix.round..mix.round + 1))?;
            let key = |table| versioned(table, mix.round, earlier.len() as u32);
            // The plan comes second: where it is stored, so are all the rows.
            self.model.store.append(key(Table::Rows), &wire::symbol_bytes(&rows))?;
            self.model.store.commit(Batch::default().put(key(Table::Mixes), &mix.plan))?;
        }
        self.model.buffers.lock().kept =
            Some(Arc::new(KeptMix { mix: mix.clone(), rows: rows.clone() }));
        drop(state);
        let before =
            self.session(&mix.attempt).ok().and_then(|session| session.totals.get().copied());
        Ok(before.map_or_else(Vec::new, |before| mix::drift(before, mix::totals(&rows)).to_vec()))
    }

    /// A kept attempt's plan, and its number among the round's.
    fn kept_plan(&self, round: u64, attempt: &Digest) -> Result<Option<(Mix, u32)>, Problem> {
        let round = round.min(pruw_core::api::MAX_VERSION - 2);
        for item in self.model.store.items(Table::Mixes, items_of(round..round + 1))? {
            // The round's mixes may be swept meanwhile.
            let Some(plan) = self.model.store.get(Key(Table::Mixes, item))? else { continue };
            let mix = self.check_plan(round, plan).map_err(damaged)?;
            if mix.attempt == *attempt {
                return Ok(Some((mix, number_of(item))));
            }
        }
        Ok(None)
    }

    fn kept(&self, round: u64, attempt: &Digest) -> Result<Option<Arc<KeptMix>>, Problem> {
        let cached = self.model.buffers.lock().kept.clone();
        if let Some(kept) =
            cached.filter(|kept| (kept.mix.round, kept.mix.attempt) == (round, *attempt))
        {
            return Ok(Some(kept));
        }
        let Some((mix, number)) = self.kept_plan(round, attempt)? else { return Ok(None) };
        let Some(bytes) = self.model.store.get_appended(versioned(Table::Rows, round, number))?
        else {
            return Ok(None);
        };
        let len = mix.delivery(0).subject.shape(&self.model.spec.params, self.model.rules).len;
        let rows = Arc::new(wire::symbols(&bytes, len).map_err(damaged)?);
        let kept = Arc::new(KeptMix { mix: Arc::new(mix), rows });
        self.model.buffers.lock().kept = Some(kept.clone());
        Ok(Some(kept))
    }

    fn need_kept(&self, round: u64, attempt: &Digest) -> Result<Arc<KeptMix>, Problem> {
        Ok(self.kept(round, attempt)?.ok_or(Refusal::MissingRows)?)
    }

    /// The plan of a kept attempt, with which a conductor hands its rows to a node that lacks them.
    pub fn plan(&self, round: u64, attempt: &Digest) -> Result<MixPlan, Problem> {
        Ok(self.need_kept(round, attempt)?.mix.plan.clone())
    }

    /// The rows that a mixed round's decision names.
    pub(super) fn decided_rows(
        &self,
        round: u64,
        decision: &Decision,
    ) -> Result<Arc<KeptMix>, Problem> {
        let kept = self.need_kept(round, &decision.attempt()?)?;
        decision.check_mixed(|_| Some(&kept.mix.plan.included))?;
        Ok(kept)
    }

    pub(super) fn vote(&self, attempt: &Digest, ballot: Option<Ballot>) -> Result<Vote, Problem> {
        Ok(Vote::new(&self.model.spec.params, &*self.model.pairs()?, attempt, ballot))
    }

    /// This node's word that it has applied an attempt, for nodes that have still to.
    pub fn applied_vote(&self, round: u64, attempt: &Digest) -> Result<Vote, Problem> {
        let record =
            self.model.round(round)?.filter(|_| self.model.rules.mixes(&self.model.spec.params));
        if record.is_none_or(|record| record.decision.attempt() != Ok(*attempt)) {
            return Err(ErrorCode::Conflict.because("this node has not applied that attempt"));
        }
        self.vote(attempt, None)
    }

    /// The rows of an attempt and those in the page, if the votes show that it is decided.
    fn opened_page(
        &self,
        round: u64,
        attempt: &Digest,
        opening: &Opening,
    ) -> Result<(Arc<KeptMix>, std::ops::Range<usize>), Problem> {
        opening.check(&self.model.spec.params, &*self.model.pairs()?, attempt)?;
        let kept = self.need_kept(round, attempt)?;
        let rows = mix::opened_rows(kept.rows.len() / 2, opening.page);
        if rows.is_empty() {
            return Err(ErrorCode::BadRequest.because("the mix has no such page"));
        }
        Ok((kept, rows))
    }

    /// This node's shares of one page of the indices.
    pub fn open_indices(
        &self,
        round: u64,
        attempt: &Digest,
        opening: &Opening,
    ) -> Result<Vec<u8>, Problem> {
        let (kept, rows) = self.opened_page(round, attempt, opening)?;
        self.model.phase.enter(round, Phase::Opening);
        let rows = &kept.rows.as_chunks::<2>().0[rows];
        Ok(rows.iter().flat_map(|[_, index]| index.to_le_bytes()).collect())
    }

    /// Notes one page of the opened indices, for the apply.
    pub fn note_indices(
        &self,
        round: u64,
        attempt: Digest,
        opening: &Opening,
        bytes: &[u8],
    ) -> Result<(), Problem> {
        self.model.state.lock().expect_open(round)?;
        let (kept, rows) = self.opened_page(round, &attempt, opening)?;
        let symbols = wire::symbols(bytes, rows.len())?;
        let received = Received { symbols, label: Vec::new(), notes: Vec::new() };
        let what = Incoming::Indices { round, attempt };
        self.model.buffers.lock().receive(what, kept.rows.len() / 2, opening.page, received);
        Ok(())
    }

    /// What a mixed round adds, once its indices are opened.
    pub(super) fn mixed_sum(&self, round: u64, decision: &Decision) -> Result<Sum, Problem> {
        let kept = self.decided_rows(round, decision)?;
        let opened = self
            .model
            .buffers
            .lock()
            .arrived(Incoming::Indices { round, attempt: kept.mix.attempt });
        let detail = "this node has not been sent the round's opened indices: commit again";
        let opened = opened.ok_or_else(|| ErrorCode::CannotApply.because(detail))?;
        let sum = Sum::of_rows(&kept.rows, &opened.symbols, self.model.spec.params.subpackets());
        Ok(match self.model.rules.norm {
            Some(_) => sum.without_repeats(decision.included.len()),
            None => sum,
        })
    }
}
