//! Giving trainers keys of their own, writing keys again, and ending keys.

use std::{
    collections::{BTreeMap, HashSet},
    path::Path,
};

use pruw_core::{
    api::{ErrorCode, Grants, Role},
    ids::Name,
};

use super::{
    Owner, keyring,
    record::{self, Entry},
};
use crate::{
    Cluster, Error, Key, Result,
    guarded::membership,
    key::shared_name,
    net::{Answers, Request},
};

const ENROLL: &str = "enroll the trainer";

pub(super) fn parse_name(name: &str) -> Result<Name> {
    name.parse().map_err(|error| Error::Input(format!("{name:?} cannot be used: {error}")))
}

/// For each credential, whether any node has it as revoked, or T + 1 of a guarded model.
pub(super) type Roster = BTreeMap<Name, bool>;

/// The keys of [`Owner::enroll_all`]. Each is made when it is asked for, since each holds a copy of
/// the model's untrained tensors.
#[derive(Debug)]
pub struct EnrolledKeys {
    owner_key: Key,
    names: std::vec::IntoIter<Name>,
    /// All the members of the model's cohorts.
    members: HashSet<Name>,
}

impl Iterator for EnrolledKeys {
    type Item = Key;

    fn next(&mut self) -> Option<Key> {
        let name = self.names.next()?;
        let key = self.owner_key.derive(&name);
        Some(if self.members.contains(&name) { key.in_cohort() } else { key })
    }
}

impl Owner {
    /// The credentials that `nodes` know; at least `needed` of them must answer.
    pub(super) async fn roster(
        &self,
        action: &'static str,
        nodes: &[u32],
        needed: usize,
    ) -> Result<Roster> {
        let believed = self.key().agreeing_nodes();
        // With fewer than 2T + 1 lists, T liars could hide a revocation. Only a repair that accepts
        // a loss asks fewer nodes than that.
        let needed = needed.max(believed).max(nodes.len().min(2 * believed - 1));
        let lists = self
            .nodes
            .gather(nodes, needed, |link| link.json::<Grants>(Request::get("/grants")))
            .await;
        // For each name, how many nodes list it, and how many as revoked.
        let mut counts: BTreeMap<Name, (usize, usize)> = BTreeMap::new();
        for (_, list) in lists.require(action, needed)?.ok {
            let own: Roster =
                list.grants.into_iter().map(|grant| (grant.name, grant.revoked)).collect();
            for (name, is_revoked) in own {
                let (listed, revoked) = counts.entry(name).or_default();
                *listed += 1;
                *revoked += usize::from(is_revoked);
            }
        }
        counts.retain(|_, (listed, _)| *listed >= believed);
        Ok(counts.into_iter().map(|(name, (_, revoked))| (name, revoked >= believed)).collect())
    }

    pub(super) fn grants(&self, roster: &Roster, node: u32) -> Vec<pruw_core::api::Grant> {
        roster.iter().map(|(name, &revoked)| self.key().grant(name, node, revoked)).collect()
    }

    pub(super) async fn send_grants(
        &self,
        nodes: &[u32],
        roster: &Roster,
    ) -> Answers<bytes::Bytes> {
        let request =
            |node| Request::post("/grants").json(&Grants { grants: self.grants(roster, node) });
        self.nodes.each(nodes, |link| link.clone().bytes(request(link.node()))).await
    }

    /// The names of the model's keys, each with whether it is revoked. The keys that a model starts
    /// with are `trainer` and `conductor`.
    pub async fn keys(&self) -> Result<BTreeMap<Name, bool>> {
        self.roster("list the keys", &self.nodes.all(), 1).await
    }

    /// A trainer's own key, good for one update a round. The same name gives the same key again.
    pub async fn enroll(&self, name: &str) -> Result<Key> {
        let mut keys = self.enroll_all(&[name]).await?;
        Ok(keys.next().expect("there is a key for each name"))
    }

    /// Enrolls many trainers with one request to each node, and gives their keys in the same order.
    /// If one name cannot be used, nobody is enrolled.
    pub async fn enroll_all(&self, names: &[&str]) -> Result<EnrolledKeys> {
        self.grant_names(self.check_names(names).await?).await
    }

    /// Refuses a list of trainers with a name that cannot be enrolled.
    pub(super) async fn check_names(&self, names: &[&str]) -> Result<Vec<Name>> {
        let names = names.iter().map(|name| parse_name(name)).collect::<Result<Vec<_>>>()?;
        let shared = [Role::Owner, Role::Trainer, Role::Conductor].map(shared_name);
        let mut added = Roster::new();
        for name in &names {
            if shared.contains(name) {
                return Err(Error::Input(format!(
                    "{name} is the name of a key that every model has: choose another"
                )));
            }
            if added.insert(name.clone(), false).is_some() {
                return Err(Error::Input(format!("{name} is listed twice")));
            }
        }
        let all = self.nodes.all();
        let roster = self.roster(ENROLL, &all, all.len()).await?;
        if let Some(name) = names.iter().find(|&name| roster.get(name) == Some(&true)) {
            return Err(Error::Conflict(format!(
                "the key of {name} was revoked for good: enroll another name"
            )));
        }
        Ok(names)
    }

    pub(super) async fn grant_names(&self, names: Vec<Name>) -> Result<EnrolledKeys> {
        let all = self.nodes.all();
        let added: Roster = names.iter().map(|name| (name.clone(), false)).collect();
        self.send_grants(&all, &added).await.require(ENROLL, all.len())?;
        record::note(self.key(), added.into_keys().map(Entry::Enrolled));
        self.keys_of(names).await
    }

    async fn keys_of(&self, names: Vec<Name>) -> Result<EnrolledKeys> {
        let cohorts = membership(&self.nodes).await?.cohorts;
        let members = cohorts.into_iter().flat_map(|cohort| cohort.members).collect();
        Ok(EnrolledKeys { owner_key: self.key().clone(), names: names.into_iter(), members })
    }

    /// Writes the key of each enrolled trainer as `enrolled/NAME.key` in the folder `out`.
    pub(super) async fn write_enrolled_keys(&self, out: &Path) -> Result<()> {
        let folder = out.join("enrolled");
        let valid = self.keys().await?.into_iter().filter(|&(_, is_revoked)| !is_revoked);
        for key in self.keys_of(valid.map(|(name, _)| name).collect()).await? {
            if let Some(name) = key.holder() {
                crate::files::create_private_folder(&folder).map_err(Error::io(&folder))?;
                key.save(folder.join(format!("{name}.key")))?;
            }
        }
        Ok(())
    }

    /// Writes the model's three keys into the folder `out` again, and returns the owner's.
    ///
    /// With a `cluster`, the keys get its addresses, certificates and admin tokens, in place of
    /// those that have changed. It must list the nodes in the same order, and all must answer.
    pub async fn reissue(&self, out: impl AsRef<Path>, cluster: Option<&Cluster>) -> Result<Key> {
        const ACTION: &str = "check the keys against the nodes";
        let mut file = self.key().file().clone();
        if let Some(Cluster { endpoints, allow_plain_http }) = cluster {
            if endpoints.len() != file.nodes.len() {
                return Err(Error::Input(format!(
                    "the cluster lists {} nodes, and {} is on {}",
                    endpoints.len(),
                    file.model,
                    file.nodes.len()
                )));
            }
            file.nodes = endpoints.clone();
            file.allow_plain_http = *allow_plain_http;
        }
        let owner = Self::with_options(&Key::new(file), self.nodes.options.clone())?;
        keyring::check(out.as_ref(), owner.key())?;
        owner.node_infos(ACTION).await?;
        let all = owner.nodes.all();
        let mut statuses = owner.nodes.each(&all, |link| link.status()).await;
        // A new or damaged node is what a repair with these keys is for.
        let held = !statuses.ok.is_empty();
        statuses.failed.retain(|failure| {
            !held || !matches!(failure.code(), Some(ErrorCode::ModelNotFound | ErrorCode::Damaged))
        });
        if !statuses.failed.is_empty() {
            return Err(statuses.error(ACTION, all.len()).into());
        }
        keyring::write(out.as_ref(), &owner).map(|()| owner.key().clone())
    }

    /// Ends a key for good: an enrolled trainer's, or `trainer`, the shared one. Its holder still
    /// knows the permutations until a rotation. If a node is down, the others revoke the key and
    /// the call fails, to be repeated later.
    pub async fn revoke(&self, name: &str) -> Result<()> {
        let name = parse_name(name)?;
        let all = self.nodes.all();
        if name == shared_name(Role::Conductor) {
            return Err(Error::Input("to replace the conductor's key, rotate the model".into()));
        }
        if !self.keys().await?.contains_key(&name) {
            return Err(Error::Input(format!("{} has no key named {name}", self.key().model())));
        }
        // Before any node knows, so that no restore can bring back a key that some have ended.
        record::note(self.key(), [Entry::Revoked(name.clone())]);
        let answers = self.send_grants(&all, &[(name.clone(), true)].into()).await;
        answers.require(
            "revoke the key everywhere (the other nodes have; repeat this later)",
            all.len(),
        )?;
        self.retire_cohort_of(&name).await
    }
}
