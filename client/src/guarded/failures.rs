//! What one commit remembers of its failed attempts, so that it gets past a node that lies.

use std::collections::BTreeMap;

use pruw_core::{api::ErrorCode, guarded::attempt::Participant};

use crate::{Cause, NodeFailure, NodesError};

/// How often one choice of nodes may fail to prove an attempt. One that has lied gets no more.
const TRIES: u32 = 2;
/// Refusals that another conductor causes.
pub(crate) const RIVALS: [ErrorCode; 2] = [ErrorCode::Outbid, ErrorCode::RoundClosed];

/// The failures that T lying nodes could have caused.
#[derive(Default)]
pub(super) struct Failures {
    /// How often each choice of nodes has failed to prove an attempt.
    by_choice: BTreeMap<Vec<u32>, u32>,
    /// The nodes that have plainly been at fault in such a failure, once for each.
    at_fault: Vec<u32>,
    /// Why the last of them failed.
    pub last: Option<NodesError>,
    /// Whether the last try has ended in one, so that other nodes are worth a try.
    pub has_other_choices: bool,
}

impl Failures {
    /// Notes that `provers` have failed with `error`, unless more than `collusion` of them name an
    /// honest cause.
    pub fn note(&mut self, provers: Vec<u32>, error: &NodesError, collusion: usize) {
        let codes = error.failures.iter().filter_map(|failure| failure.code());
        let excused = codes.filter(|code| RIVALS.contains(code) || *code == ErrorCode::Paused);
        if excused.count() > collusion {
            return;
        }
        let has_lied = error.has_bad_answer() || error.any(&[ErrorCode::CheckFailed]);
        let has_rival = error.any(&RIVALS);
        // The rival may be real, so that claim uses up none of these nodes' tries.
        *self.by_choice.entry(provers).or_default() +=
            if has_lied { TRIES } else { (!has_rival).into() };
        let is_at_fault = |failure: &&NodeFailure| match failure.code() {
            // A node whose check has failed is the victim.
            Some(ErrorCode::CheckFailed) => false,
            Some(_) => true,
            // Once one node has named a rival, those that are still at work are not waited for.
            None => !has_rival || failure.cause != Cause::TimedOut,
        };
        let at_fault = error.failures.iter().filter(is_at_fault);
        let at_fault = Vec::from_iter(at_fault.map(|failure| failure.node));
        // But a liar could claim a rival for ever, so each node's first claim earns a try without it.
        let has_new_suspect = at_fault.iter().any(|node| !self.at_fault.contains(node));
        self.at_fault.extend(at_fault);
        self.last = Some(error.clone());
        self.has_other_choices = !has_rival || has_lied || has_new_suspect;
    }

    /// How often these nodes have failed together, and how often one of them was at fault.
    pub fn record_of(&self, chosen: &[Participant]) -> (u32, usize) {
        let nodes = Vec::from_iter(chosen.iter().map(|participant| participant.node));
        let faults = self.at_fault.iter().filter(|node| nodes.contains(node)).count();
        (self.by_choice.get(&nodes).copied().unwrap_or(0), faults)
    }

    /// Whether these nodes may try again.
    pub fn allow(&self, chosen: &[Participant]) -> bool {
        self.record_of(chosen).0 < TRIES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_claim_of_a_rival_blames_its_node_alone_and_earns_one_try() {
        let cause_at = |node| match node {
            1 => Cause::Refused(ErrorCode::Outbid.because("a rival")),
            _ => Cause::TimedOut,
        };
        let failure = |node| NodeFailure { node, url: String::new(), cause: cause_at(node) };
        let error =
            NodesError { action: "mix", needed: 4, failures: (1..=4).map(failure).collect() };
        let mut failures = Failures::default();
        failures.note(vec![1, 2, 3, 4], &error, 1);
        assert_eq!((&failures.at_fault[..], failures.has_other_choices), (&[1][..], true));
        failures.note(vec![1, 2, 3, 4], &error, 1);
        assert!(!failures.has_other_choices);
    }
}
