//! The owner: it creates a model, hands out its keys, and is offline otherwise.

mod access;
mod budget;
mod cohorts;
mod create;
mod keyring;
mod past;
mod rebuild;
mod record;
mod recover;
mod repair;
mod restore;
mod rotate;
mod upload;
mod verify;

use std::fmt;

use pruw_core::{
    api::{ErrorCode, NodeInfo, Role, RoundSummary},
    plan::{Plan, PlanOptions},
};

pub use self::{
    access::EnrolledKeys,
    create::CreateOptions,
    past::{OutOfRange, Pulled, RolledBack},
    recover::Lost,
    repair::Repaired,
    restore::Restored,
    rotate::RotateOptions,
    verify::{Finding, Verified},
};
use crate::{
    Error, Key, Options, Result, Status, Warning,
    key::shared_name,
    net::{Nodes, Request},
    summaries::Listing,
};

/// A model that was just created or rotated.
#[derive(Debug)]
#[non_exhaustive]
pub struct Created {
    /// Its owner, with the new key.
    pub owner: Owner,
    /// Its dimensions, costs and leakage.
    pub plan: Plan,
    /// What needs attention.
    pub warnings: Vec<Warning>,
}

/// Creates, verifies, repairs, rolls back, rotates and deletes a model, and manages its keys.
///
/// Run one of these at a time for a model. Each may be interrupted and run again.
pub struct Owner {
    nodes: Nodes,
}

impl Owner {
    /// The owner with an owner's key. It contacts no node yet.
    pub fn new(key: &Key) -> Result<Self> {
        Self::with_options(key, Options::default())
    }

    /// The same, with other timeouts or with progress reports.
    pub fn with_options(key: &Key, options: Options) -> Result<Self> {
        key.expect(Role::Owner, &[])?;
        Ok(Self { nodes: Nodes::new(key, options)? })
    }

    /// Its key.
    pub fn key(&self) -> &Key {
        &self.nodes.key
    }

    /// The key that trainers share.
    pub fn trainer_key(&self) -> Key {
        self.key().derive(&shared_name(Role::Trainer))
    }

    /// The conductor's key.
    pub fn conductor_key(&self) -> Key {
        self.key().derive(&shared_name(Role::Conductor))
    }

    /// What the model was planned with, as a start for [`RotateOptions::plan`].
    pub fn plan_options(&self) -> PlanOptions {
        self.key().authority().choices.options(self.key().params(), self.key().rules())
    }

    /// The state of the model at each node.
    pub async fn status(&self) -> Result<Status> {
        self.nodes.status().await
    }

    /// Up to `limit` closed rounds below `before`, newest first, with the keys that submitted.
    pub async fn rounds(&self, before: Option<u64>, limit: u32) -> Result<Vec<RoundSummary>> {
        Listing::new(&self.nodes).rounds(before, limit).await
    }

    /// Removes the model from every node. Nothing is removed unless all nodes answer.
    pub async fn delete(&self) -> Result<()> {
        self.delete_without(&[]).await
    }

    /// The same without the nodes of these numbers, which are gone for good. They are not asked,
    /// and any disk of theirs keeps its shares.
    pub async fn delete_without(&self, gone: &[u32]) -> Result<()> {
        const ACTION: &str = "delete the model";
        let mut all = self.nodes.all();
        if let Some(node) = gone.iter().find(|node| !all.contains(node)) {
            let count = all.len();
            return Err(Error::Input(format!("there is no node {node}: they are 1 to {count}")));
        }
        all.retain(|node| !gone.contains(node));
        if all.is_empty() {
            return Err(Error::Input("that leaves no node to delete the model from".into()));
        }
        // This needs the admin token, so a node that would refuse the deletion refuses here.
        self.nodes.every(ACTION, &all, |link| link.json::<NodeInfo>(Request::node_info())).await?;
        let mut statuses = self.nodes.each(&all, |link| link.status()).await;
        let absent = |code| code == Some(ErrorCode::ModelNotFound);
        if !statuses.failed.iter().all(|failure| absent(failure.code())) || !statuses.ok.is_empty()
        {
            statuses.failed.retain(|failure| {
                !absent(failure.code()) && failure.code() != Some(ErrorCode::Damaged)
            });
        }
        if !statuses.failed.is_empty() {
            return Err(statuses.error(ACTION, all.len()).into());
        }
        self.nodes.every(ACTION, &all, |link| link.bytes(Request::delete("").slow())).await?;
        Ok(())
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Owner").field(self.key()).finish()
    }
}
