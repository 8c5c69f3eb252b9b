//! Mixing a round, so that its positions can be opened without showing whose they are.
//!
//! A row is two codewords: a subpacket's values, and its permuted index. Groups of nodes take turns
//! to reorder all of a round's rows and to renew their noise. The indices are opened only once the
//! round is decided, for the one attempt that the decision names.

mod skipped;
mod vote;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::{
    skipped::{Census, Skipped},
    vote::{Opening, Vote, Voucher},
};
use crate::{
    code::{Code, CodeError, Share},
    cover,
    field::{self, Gf, Q},
    handover::{Delivery, Subject, are_distinct},
    ids::{Digest, InstanceId, Salt, Secret, UpdateId},
    pairs::{KeyUse, Pairs},
    params::{CHUNK_SYMBOLS, Params},
    permutation, wire,
};

/// Stands in an opened list for a row that is skipped. No model has this index.
pub const NO_INDEX: u32 = Q - 1;
/// The symbols that get their noise at a time, so that it stays in the processor's cache.
const NOISE_BLOCK: usize = 1 << 12;

/// Why a node takes no part in a step of a mix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum MixError {
    #[error("a mix lists its updates in increasing order, and distinct nodes of the model")]
    Malformed,
    #[error("a round of this model must include at least {least} updates")]
    TooFewUpdates { least: u32 },
    #[error("it takes {least} nodes to make groups such that any colluding nodes miss one")]
    TooFewNodes { least: u32 },
    #[error("this node is not in the group of that step")]
    NotInGroup,
    #[error("the seed was not sealed for this node and this step by the group's first node")]
    Forged,
    #[error("the votes do not show that the round is decided for this attempt")]
    Undecided,
}

/// One attempt at mixing a round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MixPlan {
    /// The updates, in increasing order.
    pub included: Vec<UpdateId>,
    /// The nodes that take part. Every node works the groups out from this list, so a conductor
    /// cannot choose weak ones. The first group is its start, and must hold the updates.
    pub nodes: Vec<u32>,
    /// Random for each attempt.
    pub nonce: Salt,
}

/// A step's seed, sealed by its group's first node for another member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Envelope {
    /// The group's number, from 0.
    pub step: u32,
    /// The member.
    pub to: u32,
    /// 48 bytes in hexadecimal.
    pub sealed: String,
}

/// A plan that passed its checks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mix {
    /// The plan.
    pub plan: MixPlan,
    /// The round.
    pub round: u64,
    /// Names the attempt. It fixes every share of every step.
    pub attempt: Digest,
    /// The groups, in the order of their turns.
    pub groups: Vec<Vec<u32>>,
}

impl Mix {
    /// Checks a plan for `round` of a model.
    pub fn new(
        plan: MixPlan,
        params: &Params,
        instance: InstanceId,
        round: u64,
    ) -> Result<Self, MixError> {
        let rows = plan.included.len() as u64 * u64::from(params.written);
        let increasing = plan.included.is_sorted_by(|a, b| a < b);
        if !increasing || !are_distinct(&plan.nodes, params.nodes) || rows > Q.into() {
            return Err(MixError::Malformed);
        }
        // Opened indices hide an update only among the others of its mix.
        if plan.included.len() < params.min_updates as usize {
            return Err(MixError::TooFewUpdates { least: params.min_updates });
        }
        let least = cover::nodes_needed(params.subpacket_size, params.collusion);
        let groups = cover::groups(&plan.nodes, params.subpacket_size, params.collusion);
        let groups = groups.ok_or(MixError::TooFewNodes { least })?;
        // Seeds and pads derive from the attempt, so it must hash all that fixes the rows.
        let nodes = wire::symbol_bytes(&[&[plan.nodes.len() as u32], &plan.nodes[..]].concat());
        let head = [&instance.0[..], &round.to_le_bytes(), &plan.nonce.0, &nodes];
        let ids = plan.included.iter().map(|id| &id.0[..]);
        let attempt = Digest::of("pruw/2/attempt", head.into_iter().chain(ids));
        Ok(Self { plan, round, attempt, groups })
    }

    /// The number of the last group.
    pub fn last_step(&self) -> u32 {
        self.groups.len() as u32 - 1
    }

    /// Whether `node` is in the group of `step`.
    pub fn has(&self, step: u32, node: u32) -> bool {
        self.groups.get(step as usize).is_some_and(|group| group.contains(&node))
    }

    /// The handing over of the rows as the group of `step` leaves them.
    pub fn delivery(&self, step: u32) -> Delivery {
        let updates = self.plan.included.len() as u32;
        let subject = Subject::Rows { round: self.round, attempt: self.attempt, step, updates };
        Delivery { subject, nonce: self.plan.nonce }
    }

    fn context(&self, step: u32) -> Digest {
        Digest::of("pruw/2/step", [&self.attempt.0[..], &step.to_le_bytes()])
    }

    /// It comes from the one secret that this node shares with no other.
    fn own_seed(&self, pairs: &Pairs, step: u32) -> Secret {
        pairs.key(pairs.node(), KeyUse::Seed, &self.context(step))
    }

    /// The seeds of the groups in which this node is first, sealed for their other members.
    pub fn envelopes(&self, pairs: &Pairs) -> Vec<Envelope> {
        let mut envelopes = Vec::new();
        for (step, group) in (0..).zip(&self.groups).filter(|(_, group)| group[0] == pairs.node()) {
            let seed = self.own_seed(pairs, step);
            for &to in &group[1..] {
                let sealed = hex::encode(pairs.seal(to, &self.context(step), seed.expose()));
                envelopes.push(Envelope { step, to, sealed });
            }
        }
        envelopes
    }

    /// The seed of `step`, from this node's own secret or from its envelope's `sealed`.
    pub fn seed(&self, pairs: &Pairs, step: u32, sealed: Option<&str>) -> Result<Secret, MixError> {
        if !self.has(step, pairs.node()) {
            return Err(MixError::NotInGroup);
        }
        let first = self.groups[step as usize][0];
        if first == pairs.node() {
            return Ok(self.own_seed(pairs, step));
        }
        let sealed = sealed.and_then(|text| hex::decode(text).ok()).ok_or(MixError::Forged)?;
        let seed = pairs.unseal(first, &self.context(step), &sealed).map(zeroize::Zeroizing::new);
        seed.and_then(|seed| seed[..].try_into().ok()).map(Secret::new).ok_or(MixError::Forged)
    }
}

/// One node's rows before the mix, value and index in turn, from its symbols of each update.
pub fn stack<'a>(updates: impl IntoIterator<Item = &'a [u32]>) -> Vec<u32> {
    let mut rows = Vec::new();
    for symbols in updates {
        let (values, indices) = symbols.split_at(symbols.len() / 2);
        rows.extend(values.iter().zip(indices).flat_map(|(&value, &index)| [value, index]));
    }
    rows
}

/// The rows in another order: row `order[i]` comes `i`-th.
pub fn reorder(rows: &[u32], order: &[u32]) -> Vec<u32> {
    let rows = rows.as_chunks::<2>().0;
    order.iter().map(|&from| rows[from as usize]).collect::<Vec<_>>().into_flattened()
}

/// One member's step: all members of a group reorder alike, and add shares of the same noise.
pub fn shuffle(code: Code, node: u32, seed: &Secret, rows: &[u32]) -> Vec<u32> {
    let mut stream = ChaCha20Rng::from_seed(*seed.expose());
    let mut order = zeroize::Zeroizing::new(Vec::from_iter(0..(rows.len() / 2) as u32));
    permutation::shuffle(&mut order, &mut stream);
    let mut rows = reorder(rows, &order);
    // Without fresh noise, a node would find its own shares again in the new order.
    for block in rows.chunks_mut(NOISE_BLOCK) {
        let noise = field::noise(code.noise_terms(), block.len(), &mut stream);
        code.renew(node, block, &noise);
    }
    rows
}

/// The sums of the values and of the indices. A mix changes them by noise alone.
pub fn totals(rows: &[u32]) -> [u32; 2] {
    let add = |sums: [u64; 2], row: &[u32; 2]| [0, 1].map(|at| sums[at] + u64::from(row[at]));
    rows.as_chunks().0.iter().fold([0; 2], add).map(|sum| (sum % u64::from(Q)) as u32)
}

/// A node's share of how much a mix changed the [`totals`].
pub fn drift(before: [u32; 2], after: [u32; 2]) -> [u32; 2] {
    [0, 1].map(|at| Gf::sub(after[at], before[at]))
}

/// Whether the first group's shares of the [`drift`] hold only noise. Any T nodes know that noise
/// from their own shares, so it tells nobody anything.
pub fn kept_totals(code: Code, drifts: &[Share<'_>]) -> bool {
    let in_field = drifts.iter().all(|(_, drift)| drift.len() == 2 && drift.iter().all(|&s| s < Q));
    in_field
        && code.reconcile(drifts).is_ok_and(|words| words.data().iter().flatten().all(|&s| s == 0))
}

/// The rows whose indices page `page` opens.
pub fn opened_rows(rows: usize, page: u32) -> std::ops::Range<usize> {
    let start = page as usize * CHUNK_SYMBOLS;
    start..rows.min(start + CHUNK_SYMBOLS)
}

/// The indices in some nodes' shares. A row with an index out of range, or with anything in its
/// other slots, gets [`NO_INDEX`].
pub fn open(params: &Params, shares: &[Share<'_>]) -> Result<Vec<u32>, CodeError> {
    let mut slots = params.update_code().reconcile(shares)?.data().into_iter();
    let mut indices = slots.next().expect("a subpacket has a slot");
    // A trainer can share anything. Skipping its row costs the others nothing; failing would.
    for other in slots {
        let spoiled = indices.iter_mut().zip(other).filter(|&(_, symbol)| symbol != 0);
        spoiled.for_each(|(index, _)| *index = NO_INDEX);
    }
    let subpackets = params.subpackets();
    indices.iter_mut().filter(|index| **index >= subpackets).for_each(|index| *index = NO_INDEX);
    Ok(indices)
}
