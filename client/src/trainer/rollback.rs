//! Keeping a rollback from being undone by the trainers.
//!
//! A bad round leaves its mark in every residual: in its sender's, and in those of the others, who
//! have trained against it since. So a trainer forgets all that it holds once a round that it sent
//! to is undone, and it sends no delta that was trained from an undone version.

use std::{ops::RangeInclusive, sync::Arc};

use pruw_core::api::{ErrorCode, Summaries};
use serde::{Deserialize, Serialize};

use crate::{
    Cause, Error, Result,
    net::{Link, Nodes, Request},
};

const ACTION: &str = "look for rollbacks";

/// A round that took the model back to version `to`.
#[derive(Clone, Copy)]
pub(super) struct Rollback {
    pub round: u64,
    pub to: u64,
}

impl Rollback {
    /// Refuses a delta that was trained from a version which this has undone.
    pub fn check_base(self, base: u64) -> Result<()> {
        let Self { round, to } = self;
        if base <= to || base >= round {
            return Ok(());
        }
        Err(Error::Conflict(format!(
            "the delta was trained from version {base}, which round {round} has undone by going \
             back to version {to}. It was not taken: read the model, and train again"
        )))
    }
}

/// The rounds that a residual depends on.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Exposure {
    /// The round of the last update, or 0 if that was undone.
    sent_to: u64,
    /// No round up to this one has undone that round.
    checked: u64,
}

impl Exposure {
    /// That of a residual from which an update has just been taken for the open `round`.
    pub fn new(round: u64) -> Self {
        Self { sent_to: round, checked: round.saturating_sub(1) }
    }

    /// The first round that may be a rollback which the trainer has not seen.
    pub fn first_unchecked(self) -> u64 {
        self.checked.saturating_add(1)
    }

    /// A round that includes an update is no rollback, so a trainer that takes part in every round
    /// never has to ask.
    pub fn note_included(&mut self, round: u64) {
        if round == self.first_unchecked() {
            self.checked = round;
        }
    }

    /// Returns the one among `rollbacks`, which are all up to `version`, that undoes the residual.
    pub fn check(&mut self, rollbacks: &[Rollback], version: u64) -> Option<Rollback> {
        let undoes = |found: &&Rollback| found.round > self.checked && found.to < self.sent_to;
        let undoing = rollbacks.iter().find(undoes).copied();
        self.checked = version.max(self.checked);
        if undoing.is_some() {
            self.sent_to = 0;
        }
        undoing
    }
}

/// The rollbacks among `rounds`, which `holders` have closed.
pub(super) async fn find_rollbacks(
    nodes: &Nodes,
    holders: &[u32],
    rounds: RangeInclusive<u64>,
) -> Result<Vec<Rollback>> {
    let (first, mut last) = rounds.into_inner();
    let mut found = Vec::new();
    while last >= first.max(1) {
        let limit = (last + 1 - first).min(u32::MAX.into());
        let request = Request::get(format!("/summaries?before={}&limit={limit}", last + 1));
        let ask = |link: Arc<Link>| page_from(link, request.clone(), last);
        let page = match nodes.any(ACTION, holders, ask).await {
            // Nodes of release 1 have no such route, and no rollbacks either.
            Err(error) if error.any(&[ErrorCode::NotFound]) => break,
            page => page?.rounds,
        };
        last = last.saturating_sub(page.len() as u64);
        for summary in page {
            found.extend(summary.rolled_back_to.map(|to| Rollback { round: summary.version, to }));
        }
    }
    Ok(found)
}

/// A page of rounds that starts at `newest`. A node that is behind would start lower.
async fn page_from(link: Arc<Link>, request: Request, newest: u64) -> Result<Summaries, Cause> {
    let page: Summaries = link.json(request).await?;
    if page.rounds.first().is_some_and(|first| first.version == newest) {
        Ok(page)
    } else {
        Err(Cause::BadAnswer("it lists other rounds than were asked for".into()))
    }
}
