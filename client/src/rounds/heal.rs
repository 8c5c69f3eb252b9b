//! Bringing a node that is behind up to date, with no key but the conductor's.

use std::collections::{BTreeMap, BTreeSet};

use pruw_core::handover::{Delivery, Subject};

use super::{
    handover::{Handover, fresh_nonce},
    level::Level,
};
use crate::{
    Error, Result, guarded,
    history::History,
    net::{Answers, Nodes, Request},
};

const ACTION: &str = "catch a node up";
/// Training goes on meanwhile, so each pass may leave a node short of the rounds that it took.
const PASSES: usize = 6;
/// Failed passes after which a node is left for the next commit.
const TRIES: usize = 2;

/// What came of healing.
#[derive(Default)]
pub(crate) struct Healing {
    /// The nodes that were behind, and have reached the latest version.
    pub caught_up: BTreeSet<u32>,
    /// Why the others have not.
    pub failed: BTreeMap<u32, Error>,
}

/// Catches nodes up.
pub(crate) struct Healer<'a> {
    nodes: &'a Nodes,
}

impl<'a> Healer<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    /// Catches up every sound node that answers and is behind.
    pub async fn heal(&self) -> Result<Healing> {
        let mut healing = Healing::default();
        if self.nodes.key.is_guarded() {
            for (node, result) in guarded::heal(self.nodes).await? {
                match result {
                    Ok(()) => drop(healing.caught_up.insert(node)),
                    Err(error) => drop(healing.failed.insert(node, error)),
                }
            }
            return Ok(healing);
        }
        let mut failures = Vec::new();
        let mut helpers = BTreeSet::new();
        for _ in 0..PASSES {
            let level =
                Level::reach(self.nodes, self.nodes.params().update_code().dimension()).await?;
            let holders = level.current.nodes();
            // Another conductor may have been quicker, and so have made this one fail.
            healing.caught_up.extend(
                healing
                    .failed
                    .extract_if(.., |node, _| holders.contains(node))
                    .map(|(node, _)| node),
            );
            let mut behind = level.behind();
            behind.retain(|(node, _)| {
                failures.iter().filter(|&failed| failed == node).count() < TRIES
            });
            if behind.is_empty() || holders.is_empty() {
                break;
            }
            helpers.extend(holders.iter().copied());
            for (node, version) in behind {
                match self.catch_up(node, version, level.version, &holders).await {
                    Ok(()) => {
                        healing.failed.remove(&node);
                        healing.caught_up.insert(node);
                    }
                    Err(error) => {
                        failures.push(node);
                        healing.caught_up.remove(&node);
                        healing.failed.insert(node, error);
                    }
                }
            }
        }
        // A node that misses this lets go by itself after a while.
        let helpers = Vec::from_iter(helpers);
        self.nodes.gather(&helpers, 0, |link| link.bytes(Request::delete("/handover/hold"))).await;
        Ok(healing)
    }

    /// Those of `holders` that can give a subject, and how many it takes.
    async fn hold(&self, subject: Subject, holders: &[u32]) -> (Answers<bytes::Bytes>, usize) {
        let needed = Handover::new(self.nodes).shape(subject).code.dimension();
        let request = Request::put("/handover/hold").json(&subject).slow();
        (self.nodes.gather(holders, needed, |link| link.bytes(request.clone())).await, needed)
    }

    async fn hand_held(&self, subject: Subject, givers: &[u32], target: u32) -> Result<()> {
        Handover::new(self.nodes)
            .hand_over(Delivery { subject, nonce: fresh_nonce() }, givers, target)
            .await
    }

    /// Takes `target` from version `held` to `latest`: round by round while `holders` still have
    /// the rounds, which costs what those wrote, and otherwise with the whole storage.
    async fn catch_up(
        &self,
        target: u32,
        mut held: u64,
        latest: u64,
        holders: &[u32],
    ) -> Result<()> {
        while held < latest {
            let subject = History::new(self.nodes).record(holders, held + 1).await?.sum();
            let (givers, needed) = self.hold(subject, holders).await;
            if givers.ok.len() < needed {
                return self.leap(target, held, latest, holders).await;
            }
            self.copy_records(target, held, held + 1, holders).await?;
            self.hand_held(subject, &givers.nodes(), target).await?;
            held += 1;
        }
        Ok(())
    }

    async fn leap(&self, target: u32, held: u64, version: u64, holders: &[u32]) -> Result<()> {
        let history = History::new(self.nodes).record(holders, version).await?.history;
        let subject = Subject::Storage { version, history };
        // From here on the givers keep this version, and the rounds that follow it.
        let (givers, needed) = self.hold(subject, holders).await;
        let givers = givers.require(ACTION, needed)?.nodes();
        self.copy_records(target, held, version, holders).await?;
        self.hand_held(subject, &givers, target).await
    }

    /// A node must know every round's updates, since a trainer may ask it about any of them.
    async fn copy_records(
        &self,
        target: u32,
        held: u64,
        version: u64,
        holders: &[u32],
    ) -> Result<()> {
        let mut wanted = held + 1..=version;
        while let Some(rounds) = History::new(self.nodes).next_rounds(holders, &mut wanted).await? {
            let request = Request::post("/handover/rounds").json(&rounds);
            self.nodes.every(ACTION, &[target], |link| link.bytes(request.clone())).await?;
        }
        Ok(())
    }
}
