//! The mix: 3T + 1 nodes reorder a round's rows, so that no T of them know the order.
//!
//! There is one step for each set of T of the nodes. The other 2T + 1, the step's group, reorder
//! the rows and add fresh noise, and then [hand them over](super::handover) to the set. Whichever T
//! nodes collude, one step's group has none of them.
//!
//! A handover spans three calls, and consecutive steps overlap. In call `c`, a node
//!
//! 1. verifies the rows that it took for step `c - 2`,
//! 2. signs its checks for step `c - 1`, or takes its rows if it is in that step's set, and
//! 3. takes its turn in step `c`, and gives its terms.
//!
//! So a node can take a turn with rows that were changed on their way to it, and the change can
//! then show a colluder that turn's order. But the node fails its check in the next call and never
//! endorses the attempt, whose rows are thus never opened. That is why there is no second try.

mod shuffle;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;
use serde::{Deserialize, Serialize};

use self::shuffle::Buckets;
use super::{
    Dimensions, Lie, ROW,
    check::Check,
    handover::{Handover, Subject, Unverified},
    keys::Member,
    paged::{Fault, Source, Tape, append_symbols, expect_size},
    scope::{Transcript, derive},
    sharing::{Pad, subsets},
};
use crate::{
    field::Gf,
    ids::{Digest, Secret},
};

/// A mixed row: its values and its index.
const WIDTH: usize = ROW + 1;
/// Rows that are shuffled at a time. The order depends on it, so all nodes must have the same.
const BATCH: usize = 1 << 18;

/// One step of a mix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The 2T + 1 nodes that take the turn.
    pub group: Vec<u32>,
    /// One for each of the other T nodes.
    pub handovers: Vec<Handover>,
}

/// The steps of the attempt with the id `attempt`, whose 3T + 1 `nodes` are in increasing order.
pub fn steps(dimensions: &Dimensions, attempt: Digest, nodes: &[u32]) -> Vec<Step> {
    let mut steps = Vec::new();
    for (step, set) in (0..).zip(subsets(nodes, dimensions.collusion())) {
        let group: Vec<u32> = nodes.iter().copied().filter(|node| !set.contains(node)).collect();
        let subject = Subject::Step { attempt, step };
        let givers = &group[..dimensions.givers()];
        let handovers =
            set.iter().map(|&target| Handover { subject, givers: givers.into(), target });
        steps.push(Step { handovers: handovers.collect(), group });
    }
    steps
}

/// The calls that each node gets in a mix of so many steps.
pub fn calls(steps: usize) -> usize {
    steps + 2
}

/// What the conductor brings a node in call `c`, besides the body if the node is to take one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Relayed {
    /// The checks of step `c - 2`, if the node was a target in it.
    pub checks: Vec<Check>,
    /// The hash of each body of step `c - 1`.
    pub bodies: Vec<Digest>,
}

/// One node's side of one attempt. Every call consumes it, so a failure ends the attempt.
pub struct Mixer {
    attempt: Digest,
    steps: Vec<Step>,
    /// The calls answered so far.
    answered: usize,
    rows: Box<dyn Tape>,
    unverified: Option<Unverified>,
}

/// Where a [`Mixer`] is after a call.
pub enum Progress {
    /// It has more calls to answer. With it are its checks for each handover of the step before,
    /// if it is in that group.
    Mixing(Mixer, Vec<Check>),
    /// All its checks have passed, and these are its shares of the mixed rows.
    Done(Box<dyn Tape>),
}

impl Mixer {
    /// Starts from the node's shares of the `rows` of all included updates, in the order of the ids.
    pub fn new(
        dimensions: &Dimensions,
        attempt: Digest,
        nodes: &[u32],
        rows: Box<dyn Tape>,
    ) -> Self {
        let steps = steps(dimensions, attempt, nodes);
        Self { attempt, steps, answered: 0, rows, unverified: None }
    }

    /// Answers the next call. A giver adds to `terms` its term for each handover of this call's step.
    pub fn call(
        mut self,
        member: &Member,
        relayed: &Relayed,
        body: &dyn Source,
        terms: &mut dyn Tape,
    ) -> Result<Progress, Fault> {
        // First, so that a node signs checks only of rows that it has verified.
        if let Some(unverified) = self.unverified.take() {
            unverified.verify(member, &relayed.checks)?;
        }
        let mut checks = Vec::new();
        let last = self.answered.checked_sub(1).and_then(|last| self.steps.get(last)).cloned();
        if let Some(last) = last {
            match last.handovers.iter().find(|handover| handover.target == member.node()) {
                Some(handover) => self.take(member, handover, body)?,
                None => checks = self.checks(member, &last, &relayed.bodies)?,
            }
        }
        if let Some(step) = self.steps.get(self.answered).cloned() {
            self.turn(member, &step)?;
            for handover in step.handovers.iter().filter(|own| own.givers.contains(&member.node()))
            {
                handover.give(member, &*self.rows, terms)?;
            }
        }
        self.answered += 1;
        let is_done = self.answered == calls(self.steps.len());
        Ok(if is_done { Progress::Done(self.rows) } else { Progress::Mixing(self, checks) })
    }

    fn take(
        &mut self,
        member: &Member,
        handover: &Handover,
        body: &dyn Source,
    ) -> Result<(), Fault> {
        expect_size(body, self.rows.size())?;
        self.rows = self.rows.blank();
        self.unverified = Some(handover.take(member, &[], body, &mut *self.rows)?);
        Ok(())
    }

    fn checks(&self, member: &Member, step: &Step, bodies: &[Digest]) -> Result<Vec<Check>, Fault> {
        if bodies.len() != step.handovers.len() {
            let lie = Lie::Malformed("a call has one hash for each body of the step before");
            return Err(lie.into());
        }
        let handovers = step.handovers.iter().zip(bodies);
        handovers.map(|(handover, body)| handover.check(member, body, &[], &*self.rows)).collect()
    }

    /// Reorders the rows, if the node is in the group of `step`.
    fn turn(&mut self, member: &Member, step: &Step) -> Result<(), Fault> {
        let Some(secret) = member.group_secret(&step.group) else { return Ok(()) };
        let order = Transcript::new("mix-order").digest(&self.attempt).finish();
        let mut order = ChaCha20Rng::from_seed(*derive(secret, &order).expose());
        // Without fresh noise, a node of the set would find its old shares among the new ones.
        let mut noise = self.noise(member, secret);
        let mut turned = self.rows.blank();
        turned.reserve(self.rows.size());
        let buckets = Buckets::deal(std::mem::replace(&mut self.rows, turned), BATCH, &mut order)?;
        for bucket in 0..buckets.count() {
            buckets.shuffled(bucket, &mut order, |rows| {
                noise.add_to(rows);
                append_symbols(&mut *self.rows, rows)
            })?;
        }
        Ok(())
    }

    /// The node's share of zeros, with a stream from the group's `secret` for each term of noise.
    fn noise(&self, member: &Member, secret: &Secret) -> Pad {
        let mut noise = Pad::default();
        for term in 0..member.dimensions().collusion() as u32 {
            let context = Transcript::new("mix-noise").digest(&self.attempt).number(term.into());
            noise.include(Gf::pow(member.node(), term.into()), &derive(secret, &context.finish()));
        }
        noise
    }
}
