//! A driver of the real `Call`, as client/src/trainer/drive.rs is, with counts for values.

use pruw_core::{
    api::Outcome,
    ids::Digest,
    submit::{Call, Event, Ledger, Push, Sender, Step, Ticket},
};

use crate::{
    Fault, Flaw, System,
    cluster::Cluster,
    nodes::{INSTANCE, Update, outcome},
};

/// The deltas that some values are the sum of, by the numbers of their pushes.
pub type Deltas = Vec<u8>;

/// What a state file holds.
#[derive(Clone, Debug, Default, Hash, PartialEq)]
struct Memory {
    ledger: Ledger<Deltas>,
    residual: Deltas,
}

#[derive(Clone, Debug, Default, Hash, PartialEq)]
pub struct Trainer {
    pub index: u8,
    memory: Memory,
    file: Memory,
    call: Option<Call>,
    /// Whether the call is a push.
    is_pushing: bool,
    /// The push that its user is at, and repeats until it succeeds.
    pub push: u8,
    /// A request that is still on its way to a node.
    pub late: Option<(u32, Ticket)>,
    /// The rest is known only to the properties. The values of each update, by its serial.
    launched: Vec<Deltas>,
    acknowledged: Deltas,
    pub was_misled: bool,
}

impl Trainer {
    pub fn new(index: u8) -> Self {
        Self { index, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.call.is_none()
    }

    /// Whether the call is at an `await`. It launches and saves without one.
    pub fn is_waiting(&self) -> bool {
        let step = self.call.as_ref().map(|call| call.step(&self.memory.ledger));
        step.is_some_and(|step| !matches!(step, Step::Launch { .. } | Step::Save))
    }

    /// How many updates it has made, sent or not.
    pub fn launches(&self) -> usize {
        self.launched.len()
    }

    pub fn is_unfinished(&self) -> bool {
        self.memory.ledger.unfinished.is_some()
    }

    fn sender(system: &System) -> Sender {
        Sender { params: system.params, instance: INSTANCE, enrolled: system.enrolled }
    }

    /// Starts a push. `open` is the round that an earlier read has shown as open.
    pub fn begin_push(&mut self, system: &System, open: Option<u64>) {
        let push = Push { fingerprint: Digest([self.push; 32]), terms: None };
        self.call = Some(Call::submit(Self::sender(system), &mut self.memory.ledger, push, open));
        self.is_pushing = true;
    }

    /// Starts a resume, which is also what a wait does now and then.
    pub fn begin_resume(&mut self, system: &System) {
        let tickets = self.memory.ledger.flights.iter().map(|flight| flight.ticket);
        self.call = Some(Call::put_back(Self::sender(system), tickets));
    }

    /// Ends the call, and leaves the trainer as it is.
    pub fn cancel(&mut self) {
        self.call = None;
        self.is_pushing = false;
    }

    pub fn kill(&mut self) {
        self.cancel();
        self.memory = self.file.clone();
    }

    /// Loses the state file. What it held is no longer promised, and its user goes on to a new push.
    pub fn forget(&mut self) {
        self.file = Memory::default();
        self.acknowledged.clear();
        self.push += u8::from(self.launched.iter().flatten().any(|&push| push == self.push));
        self.kill();
    }

    /// Takes the call's steps up to the second that asks the nodes, or up to a sleep. Nobody else
    /// can see those between. Returns whether it slept.
    pub fn advance(
        &mut self,
        system: &System,
        cluster: &mut Cluster,
        fault: Option<Fault>,
    ) -> bool {
        let mut has_asked = false;
        while let Some(step) = self.call.as_ref().map(|call| call.step(&self.memory.ledger)) {
            let event = match step {
                Step::End(result) => {
                    self.end(result.is_ok());
                    break;
                }
                Step::Sleep => {
                    self.take_in(cluster, Event::Slept { time_left: true });
                    return true;
                }
                Step::Save => self.save(system, fault),
                Step::Launch { with_delta, .. } => self.launch(with_delta),
                _ if has_asked => break,
                _ => {
                    has_asked = true;
                    self.ask(system, cluster, step, fault)
                }
            };
            self.take_in(cluster, event);
        }
        false
    }

    /// Takes the call to its end with no fault, and with no patience.
    pub fn run(&mut self, system: &System, cluster: &mut Cluster) {
        while !self.is_idle() {
            if self.advance(system, cluster, None) {
                self.cancel();
            }
        }
    }

    fn end(&mut self, is_ok: bool) {
        if is_ok && self.is_pushing {
            self.acknowledged.push(self.push);
            self.push += 1;
        } else if is_ok && self.memory.ledger.flights.len() < self.file.ledger.flights.len() {
            self.file = self.memory.clone();
        }
        self.cancel();
    }

    fn save(&mut self, system: &System, fault: Option<Fault>) -> Event<Deltas> {
        let ok = fault != Some(Fault::DiskFull);
        if ok && !(system.has(Flaw::SendsBeforeSaving) && self.is_unfinished()) {
            self.file = self.memory.clone();
        }
        Event::Saved { ok }
    }

    fn launch(&mut self, with_delta: bool) -> Event<Deltas> {
        let mut update = std::mem::take(&mut self.memory.residual);
        update.extend(with_delta.then_some(self.push));
        let id = Update { trainer: self.index, serial: self.launched.len() as u8 }.id();
        self.launched.push(update.clone());
        Event::Launched { id, update }
    }

    fn ask(
        &mut self,
        system: &System,
        cluster: &mut Cluster,
        step: Step,
        fault: Option<Fault>,
    ) -> Event<Deltas> {
        let mut reached = system.reached(fault);
        if let Step::Collect { nodes, .. } | Step::Send { nodes, .. } = &step {
            reached.retain(|node| nodes.contains(node));
        }
        let is_heard = fault != Some(Fault::AnswersLost);
        let staging = self.memory.ledger.unfinished.filter(|_| self.is_pushing);
        let staging = staging.and_then(|unfinished| unfinished.ticket);
        let nodes = cluster.among(&reached);
        let (ticket, holding, most) = match step {
            Step::Survey => {
                let statuses = nodes.map(|(node, at)| (node, at.status(system.params, node)));
                return Event::Statuses(statuses.filter(|_| is_heard).collect());
            }
            Step::Send { ticket, .. }
                if staging != Some(ticket) && system.has(Flaw::NeverPutsBack) =>
            {
                return Event::Sent { took: Vec::new(), refusals: Vec::new() };
            }
            Step::Send { ticket, nodes: wanted, .. } => {
                let mut took = Vec::new();
                let mut refusals = Vec::new();
                for (node, at) in nodes {
                    match at.stage(system, ticket) {
                        _ if !is_heard => {}
                        Ok(()) => took.push(node),
                        Err(code) => refusals.push(code),
                    }
                }
                if let Some(Fault::Misses(node)) = fault.filter(|_| wanted != reached) {
                    self.late = Some((node, ticket));
                }
                return Event::Sent { took, refusals };
            }
            Step::Collect { ticket, .. } => (ticket, false, 1),
            Step::Ask { ticket, holding, .. } => (ticket, holding, usize::MAX),
            _ => unreachable!("{step:?} asks no node"),
        };
        let answers = nodes.map(|(node, at)| (node, at.follow(system, ticket, holding)));
        Event::Outcomes(answers.filter(|_| is_heard).take(most).collect())
    }

    fn take_in(&mut self, cluster: &Cluster, event: Event<Deltas>) {
        let call = self.call.as_mut().unwrap();
        let Some(landed) = call.advance(&mut self.memory.ledger, event) else { return };
        let ticket = landed.flight.ticket;
        let chosen = cluster.chosen.iter().find(|(round, _)| *round == ticket.round);
        self.was_misled |=
            chosen.map(|(_, decision)| outcome(decision, ticket)) != Some(landed.outcome);
        if landed.outcome != Outcome::Included {
            self.memory.residual.extend(landed.flight.update);
        }
    }

    /// How often each push is in the model, or still on its way there by the state file.
    fn counts(&self, cluster: &Cluster) -> impl Fn(u8) -> usize {
        let Memory { ledger, residual } = &self.file;
        let in_flight = ledger.flights.iter().map(|flight| &flight.ticket.id);
        let included = cluster.chosen.iter().flat_map(|(_, decision)| &decision.included);
        let included = included.filter(|&id| in_flight.clone().all(|other| other != id));
        let own = included.chain(in_flight.clone()).map(Update::of);
        let own = own.filter(|update| update.trainer == self.index);
        let values = own.flat_map(|update| &self.launched[update.serial as usize]);
        let deltas: Deltas = values.chain(residual).copied().collect();
        move |push| deltas.iter().filter(|&&delta| delta == push).count()
    }

    pub fn counts_none_twice(&self, cluster: &Cluster) -> bool {
        (0..=self.push).map(self.counts(cluster)).all(|count| count <= 1)
    }

    pub fn has_lost_nothing(&self, cluster: &Cluster) -> bool {
        self.acknowledged.iter().copied().map(self.counts(cluster)).all(|count| count >= 1)
    }
}
