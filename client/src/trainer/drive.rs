//! Taking the steps of a trainer's call. The decisions are `pruw_core::submit`'s.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared, WeakShared},
};
use parking_lot::Mutex;
use pruw_core::{
    api::{Followed, Outcome, Staged},
    guarded::update::Terms,
    ids::UpdateId,
    standing::Lead,
    submit::{Call, Event, Failure, Flight, Sender, Step, Ticket},
};
use tokio::task::JoinHandle;

use super::{
    Base, SubmitOptions, Trainer,
    delta::Delta,
    state::{Address, Update},
};
use crate::{
    Cause, Error, NodeFailure, Result,
    net::{Answers, Backoff, Link, Request},
};

pub(super) const SUBMIT: &str = "submit the update";
const LEARN: &str = "learn the update's outcome";

type Upload = BoxFuture<'static, Result<(), Cause>>;

/// The uploads that are under way, by update and node. Some outlast the call that began them.
#[derive(Default)]
pub(super) struct Uploads(Mutex<HashMap<(Ticket, u32), WeakShared<Upload>>>);

impl Uploads {
    /// Joins the upload that is under way, or starts one. A second would only slow the first.
    fn join(&self, ticket: Ticket, node: u32, start: impl FnOnce() -> Upload) -> Shared<Upload> {
        let mut uploads = self.0.lock();
        uploads.retain(|_, upload| upload.upgrade().is_some());
        if let Some(upload) = uploads.get(&(ticket, node)).and_then(WeakShared::upgrade) {
            return upload;
        }
        let upload = start().shared();
        uploads.extend(upload.downgrade().map(|weak| ((ticket, node), weak)));
        upload
    }
}

/// Questions about outcomes that travel beside a read, which saves a round trip after it.
#[derive(Default)]
pub(super) struct Early(HashMap<Ticket, (u32, JoinHandle<Result<Followed, Cause>>)>);

impl Early {
    /// The final outcome of an update, and the node that gave it, if that is here by now.
    fn take(&mut self, ticket: Ticket) -> Option<(u32, Followed)> {
        let (node, asked) = self.0.remove(&ticket)?;
        let answer = asked.now_or_never()?.ok()?.ok()?;
        (answer.outcome != Outcome::Pending).then_some((node, answer))
    }
}

/// What a call needs from its caller, and what it leaves for them.
#[derive(Default)]
pub(super) struct CallContext<'a> {
    /// A submit's delta.
    pub delta: Option<&'a Delta<'a>>,
    /// What it was trained from.
    pub base: Base,
    /// Whether the submit can be given up.
    pub is_revocable: bool,
    /// How long uploads to slow spare nodes are waited for.
    pub linger: Duration,
    /// The nodes that did not take the last update that was sent.
    pub absent: Vec<NodeFailure>,
    /// Whether the delta went into an update whose positions were those of an earlier one.
    pub took_owed: bool,
    /// The submit's noise, once it is drawn. An update that is dropped is in no sum, so the one
    /// that replaces it takes the same noise, and need not miss another round over it.
    pub noise: Vec<i32>,
    pub early: Early,
    /// The terms of a guarded model's next update.
    pub terms: Terms,
}

impl<'a> CallContext<'a> {
    pub fn for_submit(delta: &'a Delta<'a>, options: SubmitOptions) -> Self {
        let SubmitOptions { terms, linger, base, .. } = options;
        Self { delta: Some(delta), base, is_revocable: terms.is_some(), linger, ..Self::default() }
    }
}

/// The last error of each kind of step, of which the call may name one as its failure.
type Errors = HashMap<Failure, Error>;

impl Trainer {
    pub(super) fn sender(&self) -> Sender {
        let file = self.key().file();
        Sender { params: file.params, instance: file.instance, enrolled: file.holder.is_some() }
    }

    /// Takes a call to its end. It may be cancelled at any `await`.
    pub(super) async fn drive(
        &mut self,
        call: &mut Call,
        context: &mut CallContext<'_>,
    ) -> Result<()> {
        let mut backoff = Backoff::new(self.nodes.options.patience);
        let mut errors = Errors::new();
        loop {
            let event = match call.step(&self.state.ledger) {
                Step::Survey => self.survey(&mut errors).await,
                Step::Collect { ticket, nodes } => match context.early.take(ticket) {
                    // Only a node that holds the version just read can speak for it.
                    Some(answer) if nodes.contains(&answer.0) => Event::Outcomes(vec![answer]),
                    _ => self.collect(ticket, &nodes, &mut errors).await,
                },
                Step::Ask { ticket, holding, needed } => {
                    let answers = self.ask(ticket, holding, needed).await;
                    errors.insert(Failure::NoOutcome, answers.error(LEARN, needed).into());
                    Event::Outcomes(answers.ok)
                }
                Step::Send { ticket, nodes, needed } => {
                    let answers = self.send(ticket, &nodes, needed, context.linger).await;
                    errors.insert(Failure::NotStaged, answers.error(SUBMIT, needed).into());
                    let took = answers.nodes();
                    context.absent = answers.failed;
                    let refusals = context.absent.iter().filter_map(NodeFailure::code).collect();
                    Event::Sent { took, refusals }
                }
                Step::Launch { round, .. } => {
                    self.heed_rollbacks_before(round, context.base).await?;
                    // A rollback may just have taken the submit's delta out of the residual.
                    let with_delta = !call.has_taken(&self.state.ledger);
                    if let Some(privacy) = self.key().rules().privacy {
                        self.expect_budget(privacy).await?;
                        self.expect_own_budget(privacy, round)?;
                        if context.noise.is_empty() {
                            context.noise = self.draw_noise(privacy).await;
                            // That was no waiting for the nodes.
                            backoff = Backoff::new(self.nodes.options.patience);
                        }
                    }
                    let (id, update) = self.launch(round, with_delta, context)?;
                    Event::Launched { id, update }
                }
                Step::Save => self.save_step(&mut errors),
                Step::Sleep => Event::Slept { time_left: backoff.wait().await },
                Step::End(Ok(())) => return Ok(()),
                Step::End(Err(Failure::OneARound(ticket))) => {
                    return Err(one_a_round(call, ticket));
                }
                Step::End(Err(failure)) => {
                    return Err(errors.remove(&failure).expect("a step has failed in this way"));
                }
            };
            if let Some(landed) = call.advance(&mut self.state.ledger, event) {
                self.settled.push((landed.flight.ticket.into(), landed.outcome));
                self.state.land(landed);
                context.absent.clear();
            }
        }
    }

    /// Starts to ask what has become of the newest update in flight.
    pub(super) fn ask_early(&self) -> Early {
        let ask = |flight: &Flight<Update>| {
            let node = self.nodes.pick(&self.nodes.all());
            let asked = self.nodes.link(node).clone().json(follow(flight.ticket, false));
            (flight.ticket, (node, tokio::spawn(asked)))
        };
        Early(self.state.ledger.flights.last().map(ask).into_iter().collect())
    }

    async fn survey(&self, errors: &mut Errors) -> Event<Update> {
        let quorum = self.nodes.params().write_quorum() as usize;
        let Answers { ok, mut failed } = self.nodes.statuses(quorum).await;
        let lead = Lead::of(&ok);
        failed.extend(ok.iter().filter_map(|(node, status)| {
            Some(self.nodes.link(*node).failure(Cause::of_obstacle(lead.obstacle(status)?)))
        }));
        let answers = Answers { ok, failed };
        errors.insert(Failure::NoOpenRound, answers.error(SUBMIT, quorum).into());
        Event::Statuses(answers.ok)
    }

    async fn ask(&self, ticket: Ticket, holding: bool, needed: usize) -> Answers<Followed> {
        let quorum = self.nodes.params().write_quorum() as usize;
        // A few nodes know the outcome, but any that the round needs may be one that lacks the update.
        let enough = |answers: &[(u32, Followed)]| {
            let is_closed = answers.iter().any(|(_, answer)| answer.outcome != Outcome::Pending);
            !holding || is_closed || answers.len() >= quorum
        };
        let ask = |link: Arc<Link>| link.json(follow(ticket, holding));
        self.nodes.gather_until(&self.nodes.all(), needed, enough, ask).await
    }

    async fn collect(&self, ticket: Ticket, nodes: &[u32], errors: &mut Errors) -> Event<Update> {
        let ask = |link: Arc<Link>| async move {
            Ok((link.node(), link.json::<Followed>(follow(ticket, false)).await?))
        };
        match self.nodes.any(LEARN, nodes, ask).await {
            Ok(answer) => Event::Outcomes(vec![answer]),
            Err(error) => {
                errors.insert(Failure::NoOutcome, error.into());
                Event::Outcomes(Vec::new())
            }
        }
    }

    async fn send(
        &self,
        ticket: Ticket,
        nodes: &[u32],
        needed: usize,
        linger: Duration,
    ) -> Answers<()> {
        let flight = self.state.ledger.get(ticket).expect("only an update in flight is sent");
        let mut path = format!("/rounds/{}/updates", ticket.round);
        path.extend(flight.terms.map(|terms| format!("?terms={terms}")));
        let upload = |link: Arc<Link>| {
            let node = link.node();
            let message = flight.update.messages.message(node).expect("it has one for each node");
            let request = Request::post(&path).binary(message.clone());
            let staged = async move {
                if link.json::<Staged>(request).await?.id == ticket.id {
                    Ok(())
                } else {
                    Err(Cause::BadAnswer("it gave the update another id".into()))
                }
            };
            self.uploads.join(ticket, node, || staged.boxed())
        };
        self.nodes.gather_lingering(nodes, needed, linger, upload).await
    }

    pub(super) fn launch(
        &mut self,
        round: u64,
        with_delta: bool,
        context: &mut CallContext<'_>,
    ) -> Result<(UpdateId, Update)> {
        if with_delta {
            self.check_base(context.base, round)?;
        }
        let _working = self.work.start();
        let delta = context.delta.expect("only a submit launches");
        self.damp_residual(delta);
        let nothing = delta.without_changes();
        // With differential privacy, no residual has kept the delta of an update that was dropped.
        let is_kept = !with_delta && self.key().rules().privacy.is_none();
        let delta = if is_kept { &nothing } else { delta };
        context.took_owed |= with_delta && !self.state.owed.is_empty();
        let address = Address { round, terms: context.terms };
        let launched = if context.is_revocable || self.key().is_in_cohort() {
            self.state.launch_revocable(delta, &context.noise, address, with_delta)?
        } else {
            self.state.launch(delta, &context.noise, address)?
        };
        if with_delta {
            self.note_habit(delta, context.base);
        }
        Ok(launched)
    }

    fn save_step(&mut self, errors: &mut Errors) -> Event<Update> {
        let Err(error) = self.save() else { return Event::Saved { ok: true } };
        errors.insert(Failure::NotSaved, error);
        // A save can fail after it has replaced the file. If that was the last of a submit, the
        // submit is done, and an error would invite a repeat that counts as a new one.
        let is_saved = || self.file.as_ref().is_some_and(|file| file.holds(&self.state));
        Event::Saved { ok: self.state.ledger.unfinished.is_none() && is_saved() }
    }
}

fn follow(Ticket { round, id }: Ticket, holding: bool) -> Request {
    let holding = if holding { "&holding=true" } else { "" };
    Request::get(format!("/rounds/{round}/updates/{id}?lost=true{holding}"))
}

fn one_a_round(call: &Call, ticket: Ticket) -> Error {
    let sighting = call.sightings().iter().find(|sighting| sighting.ticket == ticket);
    let was_put_back = sighting.is_some_and(|sighting| !sighting.put_back.is_empty());
    Error::Conflict(format!(
        "this key is good for one update a round, and has one in round {}{}. The new delta was not \
         taken: submit it once that round is closed",
        ticket.round,
        if was_put_back { ", which was just sent again to nodes that lacked it" } else { "" },
    ))
}
