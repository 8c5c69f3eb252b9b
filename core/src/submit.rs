//! The trainer's side of a round: submitting an update, putting it back at nodes that lack it, and
//! following it until it is included or back in the residual.
//!
//! A [`Call`] makes every decision and does no I/O. Its driver, the SDK or the model checker, takes
//! each [`Step`] and reports an [`Event`]. A call may be abandoned at any step that waits: all that
//! must last is in the [`Ledger`].

mod ledger;
mod step;

use std::collections::VecDeque;

pub use self::{
    ledger::{Flight, Landed, Ledger, Ticket, Unfinished},
    step::{Event, Failure, Sighting, Step},
};
use crate::{
    api::{ErrorCode, Followed, Holding, ModelStatus, Outcome},
    ids::{Digest, InstanceId},
    params::Params,
    round::DropReason,
    standing::{Lead, Obstacle, Standing},
};

/// Refusals that a commit or a pause causes, after which the same bytes may still be taken.
const CLOSING: [ErrorCode; 4] =
    [ErrorCode::RoundSealed, ErrorCode::RoundClosed, ErrorCode::RoundNotOpen, ErrorCode::Paused];

/// What a trainer's key says about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sender {
    /// The model's dimensions.
    pub params: Params,
    /// The permutations that it encodes for.
    pub instance: InstanceId,
    /// Whether the key is good for only one update for each round and terms.
    pub enrolled: bool,
}

/// One submit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Push {
    /// Equal for a repeat of this submit, and different for any other delta, weight or terms.
    pub fingerprint: Digest,
    /// Its public terms.
    pub terms: Option<Digest>,
}

/// Why an update's outcome is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Inquiry {
    /// To know it.
    Learn,
    /// To send a pending update to the nodes that lack it.
    PutBack,
    /// To see whether the submit's own update, which cannot be sent now, needs sending at all.
    Recover,
}

/// A piece of work that a call has yet to do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Task {
    FindRound,
    Collect(Ticket, Vec<u32>),
    Ask(Ticket, Inquiry),
    Resend {
        ticket: Ticket,
        nodes: Vec<u32>,
        needed: usize,
    },
    Launch(u64),
    Save,
    Stage(Ticket),
    /// Sees whether waiting can help an update that was refused.
    Reconsider(Ticket),
    /// Fails in this way if there is no time left.
    Sleep(Failure),
    /// Stores that the submit is finished. It holds what to restore if that fails.
    Finish(Unfinished),
    Fail(Failure),
}

/// One call to a trainer, from its start to its [`Step::End`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Call {
    sender: Sender,
    push: Option<Push>,
    agenda: VecDeque<Task>,
    sightings: Vec<Sighting>,
    receipt: Option<Ticket>,
}

impl Call {
    fn new(sender: Sender, tasks: impl IntoIterator<Item = Task>) -> Self {
        let agenda = tasks.into_iter().collect();
        Self { sender, push: None, agenda, sightings: Vec::new(), receipt: None }
    }

    /// Learns an update's outcome.
    pub fn outcome(sender: Sender, ticket: Ticket) -> Self {
        Self::new(sender, [Task::Ask(ticket, Inquiry::Learn)])
    }

    /// Learns these updates' outcomes, and sends each pending one to the nodes that lack it.
    pub fn put_back(sender: Sender, tickets: impl IntoIterator<Item = Ticket>) -> Self {
        Self::new(sender, tickets.into_iter().map(|ticket| Task::Ask(ticket, Inquiry::PutBack)))
    }

    /// Learns the outcomes of the updates in rounds up to `version`, which `holders` have, and of
    /// those from before a rotation.
    pub fn settle<U>(sender: Sender, ledger: &Ledger<U>, version: u64, holders: &[u32]) -> Self {
        Self::new(sender, settling(sender, ledger, version, holders))
    }

    /// Submits a delta, or finishes the submit that this one repeats. `open` is the open round, if
    /// a write quorum has just shown it.
    pub fn submit<U>(
        sender: Sender,
        ledger: &mut Ledger<U>,
        push: Push,
        open: Option<u64>,
    ) -> Self {
        let mut call = Self { push: Some(push), ..Self::new(sender, []) };
        let own = ledger.unfinished.filter(|_| call.has_taken(ledger));
        let own = own.and_then(|unfinished| unfinished.ticket);
        match (own, open) {
            (Some(ticket), _) => match ledger.get(ticket) {
                // Only a spent update leaves the flights while its ticket stays there.
                None => call.finish(ledger),
                Some(flight) if flight.instance != sender.instance => {
                    call.plan([Task::Ask(ticket, Inquiry::Recover)]);
                }
                Some(_) => {
                    let others = ledger.flights.iter().filter(|flight| flight.ticket != ticket);
                    let looks = others.map(|flight| Task::Ask(flight.ticket, Inquiry::PutBack));
                    // The save before the first sending may be the very step that failed.
                    call.plan(looks.chain([Task::Save, Task::Stage(ticket)]));
                }
            },
            (None, Some(round)) if ledger.flights.is_empty() => call.plan([Task::Launch(round)]),
            (None, _) => call.plan([Task::FindRound]),
        }
        call
    }

    /// Whether the submit's delta is in the trainer's state, so that a repeat will not add it again.
    pub fn has_taken<U>(&self, ledger: &Ledger<U>) -> bool {
        let both = self.push.zip(ledger.unfinished);
        both.is_some_and(|(push, unfinished)| push.fingerprint == unfinished.fingerprint)
    }

    /// The update of a submit that has succeeded.
    pub fn receipt(&self) -> Option<Ticket> {
        self.receipt
    }

    /// The latest that the call has learned of each update that it asked about.
    pub fn sightings(&self) -> &[Sighting] {
        &self.sightings
    }

    /// What to do next.
    pub fn step<U>(&self, ledger: &Ledger<U>) -> Step {
        let Some(task) = self.agenda.front().cloned() else { return Step::End(Ok(())) };
        match task {
            Task::FindRound | Task::Reconsider(_) => Step::Survey,
            Task::Collect(ticket, nodes) => Step::Collect { ticket, nodes },
            Task::Ask(ticket, inquiry) => Step::Ask {
                ticket,
                holding: inquiry == Inquiry::PutBack,
                needed: self.enough_to_ask(),
            },
            Task::Resend { ticket, nodes, needed } => Step::Send { ticket, nodes, needed },
            Task::Launch(round) => Step::Launch { round, with_delta: !self.has_taken(ledger) },
            Task::Save | Task::Finish(_) => Step::Save,
            Task::Stage(ticket) => {
                let nodes = (1..=self.sender.params.nodes).collect();
                Step::Send { ticket, nodes, needed: self.quorum() }
            }
            Task::Sleep(_) => Step::Sleep,
            Task::Fail(failure) => Step::End(Err(failure)),
        }
    }

    /// Takes in the result of the last step. Returns the update that it settled, if any. That need
    /// not be saved at once: a trainer that forgets it learns the same outcome again.
    ///
    /// # Panics
    /// If the event is not the one that the step names.
    pub fn advance<U>(&mut self, ledger: &mut Ledger<U>, event: Event<U>) -> Option<Landed<U>> {
        match (self.agenda.pop_front().expect("the call is over"), event) {
            (Task::FindRound, Event::Statuses(statuses)) => self.find_round(ledger, &statuses),
            (Task::Collect(ticket, _), Event::Outcomes(answers)) => {
                return self.learn(ledger, ticket, Inquiry::Learn, &answers, 1);
            }
            (Task::Ask(ticket, inquiry), Event::Outcomes(answers)) => {
                return self.learn(ledger, ticket, inquiry, &answers, self.enough_to_ask());
            }
            // If this failed too, the next look tries again, or the round drops the update.
            (Task::Resend { .. }, Event::Sent { took, .. }) => {
                let sighting = self.sightings.last_mut().expect("a look comes before a resend");
                sighting.holders.extend(&took);
                sighting.holders.sort_unstable();
                sighting.put_back = took;
            }
            (Task::Launch(round), Event::Launched { id, update }) => {
                let Push { fingerprint, terms } = self.push.expect("only a submit launches");
                let ticket = Ticket { round, id };
                let instance = self.sender.instance;
                ledger.flights.push(Flight { ticket, instance, terms, given_up: false, update });
                ledger.unfinished = Some(Unfinished { fingerprint, ticket: Some(ticket) });
                // Nothing leaves before the stored state knows of it.
                self.plan([Task::Save, Task::Stage(ticket)]);
            }
            (Task::Stage(ticket), Event::Sent { took, refusals }) => {
                if took.len() >= self.quorum() {
                    self.finish(ledger);
                } else if refusals.iter().any(|code| CLOSING.contains(code)) {
                    self.plan([Task::Ask(ticket, Inquiry::Recover)]);
                } else {
                    self.fail(Failure::NotStaged);
                }
            }
            (Task::Reconsider(ticket), Event::Statuses(statuses)) => {
                if self.may_open(&statuses) {
                    // A sealed round can reopen, and then needs these very bytes.
                    self.plan([Task::Sleep(Failure::NotStaged), Task::Stage(ticket)]);
                } else {
                    self.fail(Failure::NotStaged);
                }
            }
            (Task::Save, Event::Saved { ok: true })
            | (Task::Sleep(_), Event::Slept { time_left: true }) => {}
            (Task::Save, Event::Saved { ok: false }) => self.fail(Failure::NotSaved),
            (Task::Sleep(failure), Event::Slept { time_left: false }) => self.fail(failure),
            (Task::Finish(unfinished), Event::Saved { ok: true }) => {
                self.receipt = unfinished.ticket;
            }
            (Task::Finish(unfinished), Event::Saved { ok: false }) => {
                ledger.unfinished = Some(unfinished);
                self.fail(Failure::NotSaved);
            }
            (task, _) => panic!("this event does not answer {task:?}"),
        }
        None
    }

    fn quorum(&self) -> usize {
        self.sender.params.write_quorum() as usize
    }

    /// Any closed round is known to one of this many nodes.
    fn enough_to_ask(&self) -> usize {
        self.sender.params.spare() as usize + 1
    }

    /// Replaces all that was still to do.
    fn plan(&mut self, tasks: impl IntoIterator<Item = Task>) {
        self.agenda = tasks.into_iter().collect();
    }

    fn fail(&mut self, failure: Failure) {
        self.plan([Task::Fail(failure)]);
    }

    fn finish<U>(&mut self, ledger: &mut Ledger<U>) {
        let unfinished = ledger.unfinished.take().expect("a submit is unfinished until now");
        self.plan([Task::Finish(unfinished)]);
    }

    /// Whether a write quorum takes updates, or is likely to soon.
    fn may_open(&self, statuses: &[(u32, ModelStatus)]) -> bool {
        let lead = Lead::of(statuses);
        let obstacles = statuses.iter().map(|(_, status)| lead.obstacle(status));
        obstacles.filter(|found| found.is_none_or(Obstacle::is_passing)).count() >= self.quorum()
    }

    fn find_round<U>(&mut self, ledger: &Ledger<U>, statuses: &[(u32, ModelStatus)]) {
        let lead = Lead::of(statuses);
        let round = lead.version + 1;
        let ready = statuses.iter().filter(|(_, status)| lead.obstacle(status).is_none());
        let ready: Vec<u32> = ready.map(|&(node, _)| node).collect();
        let is_open = ready.len() >= self.quorum();
        let in_round = || {
            let own =
                ledger.flights.iter().filter(|flight| flight.instance == self.sender.instance);
            own.filter(|flight| flight.ticket.round == round)
        };
        let rival = in_round().find(|flight| self.is_in_the_way(flight));
        let last = match rival {
            Some(flight) if is_open => vec![Task::Fail(Failure::OneARound(flight.ticket))],
            None if is_open => vec![Task::Launch(round)],
            _ if self.may_open(statuses) => {
                vec![Task::Sleep(Failure::NoOpenRound), Task::FindRound]
            }
            _ => vec![Task::Fail(Failure::NoOpenRound)],
        };
        let mut tasks = Vec::new();
        if is_open {
            tasks = settling(self.sender, ledger, lead.version, &ready);
        }
        // Earlier updates go back even if this submit cannot go on: the round may need just them.
        if statuses.iter().any(|(_, status)| lead.standing(status) == Standing::Current) {
            tasks.extend(in_round().map(|flight| Task::Ask(flight.ticket, Inquiry::PutBack)));
        }
        self.plan(tasks.into_iter().chain(last));
    }

    /// Whether nodes would refuse the submit's update in the round of `flight`, because of it.
    fn is_in_the_way<U>(&self, flight: &Flight<U>) -> bool {
        self.sender.enrolled && self.push.is_some_and(|push| push.terms == flight.terms)
    }

    fn learn<U>(
        &mut self,
        ledger: &mut Ledger<U>,
        ticket: Ticket,
        inquiry: Inquiry,
        answers: &[(u32, Followed)],
        needed: usize,
    ) -> Option<Landed<U>> {
        let flight = ledger.get(ticket);
        let is_rotated = flight.is_some_and(|flight| flight.instance != self.sender.instance);
        let is_heard = answers.len() >= needed;
        let mut outcomes = answers.iter().map(|(_, answer)| answer.outcome);
        let outcome = match outcomes.find(|&outcome| outcome != Outcome::Pending) {
            Some(outcome) => outcome,
            // A node of the new instance has every round of the old one, so this is none of those.
            None if is_rotated && is_heard => {
                Outcome::Dropped { reason: Some(DropReason::Rotated) }
            }
            None => Outcome::Pending,
        };
        let held = answers.iter().filter(|(_, answer)| answer.holding == Some(Holding::Held));
        let holders: Vec<u32> = held.map(|&(node, _)| node).collect();
        let short_of_quorum = self.quorum().saturating_sub(holders.len());
        self.sightings.retain(|sighting| sighting.ticket != ticket);
        self.sightings.push(Sighting { ticket, outcome, holders, put_back: Vec::new() });
        if outcome != Outcome::Pending {
            let landed = ledger.land(ticket, outcome);
            match inquiry {
                Inquiry::Recover if outcome.is_spent() => self.finish(ledger),
                Inquiry::Recover if is_rotated => self.plan([Task::FindRound]),
                Inquiry::Recover => self.plan([Task::Sleep(Failure::NotStaged), Task::FindRound]),
                // The round that the survey showed as open has closed since.
                Inquiry::PutBack if self.push.is_some() && !self.is_repeat() => {
                    self.plan([Task::FindRound]);
                }
                _ => {}
            }

            return landed;
        }
        // A submit's look at its earlier updates is a favour, and its own steps will tell of faults.
        let is_favour = inquiry == Inquiry::PutBack && self.push.is_some();
        if !is_heard && !is_favour {
            self.fail(Failure::NoOutcome);
        } else if inquiry == Inquiry::Recover {
            self.plan([Task::Reconsider(ticket)]);
        }
        // An update that was given up is still the key's only one under its terms.
        let is_wanted = flight.is_some_and(|flight| !flight.given_up || self.is_in_the_way(flight));
        // A node of release 1 does not tell what it holds, and takes a repeat without harm.
        let lacking = answers
            .iter()
            .filter(|(_, answer)| answer.holding.is_none_or(|told| told == Holding::Missing));
        let nodes: Vec<u32> = lacking.map(|&(node, _)| node).collect();
        if inquiry == Inquiry::PutBack && is_wanted && !is_rotated && !nodes.is_empty() {
            let needed = short_of_quorum.min(nodes.len());
            self.agenda.push_front(Task::Resend { ticket, nodes, needed });
            // An unfinished submit may have failed at its save. If its update left all the same, a
            // repeat after a crash would not know of it, and the delta would count twice.
            if ledger.unfinished.is_some() {
                self.agenda.push_front(Task::Save);
            }
        }
        None
    }

    fn is_repeat(&self) -> bool {
        matches!(self.agenda.back(), Some(Task::Stage(_)))
    }
}

fn settling<U>(sender: Sender, ledger: &Ledger<U>, version: u64, holders: &[u32]) -> Vec<Task> {
    let task = |flight: &Flight<U>| {
        if flight.ticket.round <= version {
            return Some(Task::Collect(flight.ticket, holders.to_vec()));
        }
        (flight.instance != sender.instance).then_some(Task::Ask(flight.ticket, Inquiry::Learn))
    };
    ledger.flights.iter().filter_map(task).collect()
}
