//! Showing a node that a round is decided, which it cannot see for itself.
//!
//! Opening two sets of updates would show their difference, which may be one update. So a node
//! opens indices only for an attempt that Paxos has chosen, on the word of the other nodes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::MixError;
use crate::{
    ids::Digest,
    pairs::{KeyUse, Pairs},
    params::Params,
    round::Ballot,
};

/// A node's word that it has accepted or applied an attempt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Vote {
    /// The ballot under which it accepted; null once it has applied the round.
    pub ballot: Option<Ballot>,
    /// One tag for each node, in order, which only that node can check.
    pub tags: Vec<Digest>,
}

/// The part of a [`Vote`] that is for one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Voucher {
    /// The node that voted.
    pub from: u32,
    /// As in its vote.
    pub ballot: Option<Ballot>,
    /// Its tag for the node that is asked.
    pub tag: Digest,
}

/// Asks for one page of a decided attempt's indices, or goes before that page once it is opened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Opening {
    /// From a majority that accepted under one ballot, or from one node that has applied.
    pub vouchers: Vec<Voucher>,
    /// Page p has the rows from p * 2^18.
    pub page: u32,
}

fn tag(pairs: &Pairs, other: u32, voter: u32, attempt: &Digest, ballot: Option<Ballot>) -> Digest {
    let ballot = ballot.map_or_else(Vec::new, |Ballot { number, proposer }| {
        [&number.to_le_bytes()[..], &proposer.to_le_bytes()].concat()
    });
    // With the voter's number, a node's own tag cannot be shown back to it as the other's.
    let context = Digest::of("pruw/2/vote", [&attempt.0[..], &voter.to_le_bytes(), &ballot]);
    Digest(*pairs.key(other, KeyUse::Vote, &context).expose())
}

impl Vote {
    /// This node's vote for `attempt`.
    pub fn new(params: &Params, pairs: &Pairs, attempt: &Digest, ballot: Option<Ballot>) -> Self {
        let tags = (1..=params.nodes).map(|to| tag(pairs, to, pairs.node(), attempt, ballot));
        Self { ballot, tags: tags.collect() }
    }
}

impl Opening {
    /// What `node` is shown of the voters' `votes`.
    pub fn new(votes: &[(u32, Vote)], node: u32, page: u32) -> Self {
        let voucher = |(from, vote): &(u32, Vote)| {
            let tag = *vote.tags.get(node as usize - 1)?;
            Some(Voucher { from: *from, ballot: vote.ballot, tag })
        };
        Self { vouchers: votes.iter().filter_map(voucher).collect(), page }
    }

    /// Checks that the vouchers show `attempt` to be chosen.
    pub fn check(&self, params: &Params, pairs: &Pairs, attempt: &Digest) -> Result<(), MixError> {
        let is_genuine = |voucher: &&Voucher| {
            (1..=params.nodes).contains(&voucher.from)
                && voucher.tag.matches(&tag(
                    pairs,
                    voucher.from,
                    voucher.from,
                    attempt,
                    voucher.ballot,
                ))
        };
        let genuine = self.vouchers.iter().take(params.nodes as usize).filter(is_genuine);
        let votes: BTreeSet<_> = genuine.map(|voucher| (voucher.ballot, voucher.from)).collect();
        let is_chosen = |&(ballot, _): &(Option<Ballot>, u32)| {
            let voters = votes.iter().filter(|(other, _)| *other == ballot).count();
            ballot.is_none() || voters >= params.majority() as usize
        };
        if votes.iter().any(is_chosen) { Ok(()) } else { Err(MixError::Undecided) }
    }
}
