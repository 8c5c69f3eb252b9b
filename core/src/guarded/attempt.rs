//! An attempt at a round: what it would do to the model, and the rules that each node checks.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{
    Lie, Scope,
    cohort::{self, Cohort},
    keys::{Committee, Member, Signed},
    update::Terms,
};
use crate::{
    ids::{Digest, Name, Salt, UpdateId},
    norm::{self, Verdict},
    params::MAX_UPDATES,
    round::{Decision, Dropped},
};

/// A node of a mix, with the nonce that it has drawn for one attempt.
///
/// A node mixes once for each nonce. So no attempt runs twice, and no pad or order is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Participant {
    pub node: u32,
    pub nonce: Salt,
}

/// What a round does to the model. Lists are in increasing order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Change {
    /// It adds updates that write the whole model.
    Add { included: Vec<UpdateId> },
    /// It adds the rows that 3T + 1 nodes have mixed from these updates.
    Mix { included: Vec<UpdateId>, participants: Vec<Participant> },
    /// It undoes the rounds after a version. Nodes endorse that only for the owner.
    Rollback { to: u64 },
}

/// One way to close a round. It has no ballot, so a later conductor can finish it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attempt {
    /// The round.
    pub round: u64,
    /// The history digest of the version before it.
    pub before: Digest,
    /// What it does.
    pub change: Change,
    /// The updates left out, with reasons that are the conductor's word.
    pub dropped: Vec<Dropped>,
    /// When it was proposed, in milliseconds since 1970 by the conductor's clock.
    pub decided_at_ms: u64,
}

impl Attempt {
    /// The hash of all of it.
    pub fn id(&self, scope: &Scope) -> Digest {
        let json = serde_json::to_vec(self).expect("an attempt is plain data");
        scope.transcript("attempt").bytes(&json).finish()
    }

    /// The trainers' updates that it includes.
    pub fn included(&self) -> &[UpdateId] {
        match &self.change {
            Change::Add { included } | Change::Mix { included, .. } => included,
            Change::Rollback { .. } => &[],
        }
    }

    /// The nodes of its mix, if it has one.
    pub fn mixers(&self) -> Option<Vec<u32>> {
        match &self.change {
            Change::Mix { participants, .. } => Some(participants.iter().map(|p| p.node).collect()),
            Change::Add { .. } | Change::Rollback { .. } => None,
        }
    }

    /// Checks all that takes no knowledge of the updates.
    pub fn validate(&self, committee: &Committee) -> Result<(), Lie> {
        let dimensions = &committee.dimensions;
        let fits_the_model = match &self.change {
            Change::Add { .. } => !dimensions.is_mixed(),
            Change::Mix { participants, .. } => {
                let nodes = Vec::from_iter(participants.iter().map(|participant| participant.node));
                dimensions.is_mixed()
                    && nodes.len() == dimensions.participants()
                    && committee.are_distinct_nodes(&nodes)
            }
            Change::Rollback { to } => *to < self.round,
        };
        let is_orderly = self.included().is_sorted_by(|a, b| a < b)
            && self.included().len().max(self.dropped.len()) <= MAX_UPDATES as usize;
        let unfit = Lie::Malformed("this model has no attempt of that shape");
        if fits_the_model && is_orderly { Ok(()) } else { Err(unfit) }
    }

    /// Its record, in the shape that rounds of every kind of model are stored in.
    pub fn to_decision(&self, committee: &Committee) -> Decision {
        let included = match self.change {
            Change::Rollback { to } => vec![crate::round::rollback_id(to)],
            Change::Add { .. } | Change::Mix { .. } => self.included().to_vec(),
        };
        Decision {
            included,
            dropped: self.dropped.clone(),
            witnesses: vec![self.id(&committee.scope); committee.dimensions.nodes() as usize],
            decided_at_ms: self.decided_at_ms,
        }
    }
}

/// What a node has read in the header of an update that it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Label {
    pub id: UpdateId,
    pub trainer: Name,
    pub terms: Terms,
}

/// Checks that the updates with these `labels`, of enrolled trainers, may make a round together.
pub fn check_set(labels: &[&Label], min_updates: u32, cohorts: &[Cohort]) -> Result<(), Lie> {
    let trainers: HashSet<&Name> = labels.iter().map(|label| &label.trainer).collect();
    if trainers.len() < labels.len() {
        return Err(Lie::RepeatedTrainer);
    }
    if labels.len() < min_updates as usize {
        return Err(Lie::TooFewUpdates(min_updates));
    }
    if labels.iter().any(|label| label.terms != labels[0].terms) {
        return Err(Lie::DifferentTerms);
    }
    if cohort::stranded(cohorts, &trainers).is_empty() { Ok(()) } else { Err(Lie::SplitCohort) }
}

/// A node's signed share of what decides an update's proof of length.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Evidence {
    pub symbols: Vec<u32>,
    pub signed: Signed,
}

impl Evidence {
    fn statement(scope: &Scope, id: UpdateId, symbols: &[u32]) -> Digest {
        scope.transcript("evidence").bytes(&id.0).words(symbols).finish()
    }

    /// Signs the `symbols` that `member` has worked out for the update `id`.
    pub fn new(member: &Member, id: UpdateId, symbols: Vec<u32>) -> Self {
        Self { signed: member.sign(&Self::statement(member.scope(), id, &symbols)), symbols }
    }
}

/// What the evidence of 2T + 1 nodes says of the update `id`, if it is theirs and agrees.
pub fn verdict(committee: &Committee, id: UpdateId, all: &[Evidence]) -> Result<Verdict, Lie> {
    let nodes = all.iter().map(|evidence| evidence.signed.node);
    committee.expect_signers(nodes, committee.dimensions.checkers(), "a proof of length")?;
    let mut shares = Vec::new();
    for Evidence { symbols, signed } in all {
        committee.verify(&Evidence::statement(&committee.scope, id, symbols), signed)?;
        shares.push((signed.node, &symbols[..]));
    }
    match norm::verdict(committee.dimensions.code(), &shares) {
        Verdict::Inconsistent => Err(Lie::Contradiction("a proof of length")),
        verdict => Ok(verdict),
    }
}

/// Checks that every update of `included` is proven short by its list of `evidence`.
pub fn check_lengths(
    committee: &Committee,
    included: &[UpdateId],
    evidence: &[Vec<Evidence>],
) -> Result<(), Lie> {
    if committee.dimensions.norm.is_none() {
        return Ok(());
    }
    if evidence.len() != included.len() {
        return Err(Lie::Unproven);
    }
    for (&id, evidence) in included.iter().zip(evidence) {
        if verdict(committee, id, evidence)? != Verdict::Short {
            return Err(Lie::Unproven);
        }
    }
    Ok(())
}
