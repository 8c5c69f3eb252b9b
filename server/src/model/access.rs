//! Who may use a model.

use std::collections::{BTreeMap, HashMap};

use pruw_core::{
    api::{ErrorCode, Grant, Problem, Role},
    ids::{Digest, InstanceId, Name},
};

use super::Model;
use crate::{
    audit::{self, Action},
    records::{ALL, Identity, grant_key, prefix},
    store::{Batch, Key, Store, Table},
};

/// The most credentials of one model, revoked ones included. Their list fits one JSON message.
pub(super) const MAX_GRANTS: usize = 30_000;

/// Who sent a request.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub role: Role,
    /// The name on the key, if it is good for only one update a round.
    pub personal: Option<Name>,
}

#[derive(PartialEq)]
pub(super) struct Access {
    pub identity: Identity,
    pub grants: BTreeMap<Name, Grant>,
    /// Finds the one candidate for a token's hash, which is then compared in constant time.
    by_prefix: HashMap<u64, Name>,
}

impl Access {
    pub fn load(store: &Store, identity: Identity) -> Result<Self, Problem> {
        let mut access = Self { identity, grants: BTreeMap::new(), by_prefix: HashMap::new() };
        for item in store.items(Table::Grants, ALL)? {
            access.insert(store.need(Key(Table::Grants, item))?);
        }
        Ok(access)
    }

    fn insert(&mut self, grant: Grant) {
        self.by_prefix.insert(prefix(&grant.token_hash), grant.name.clone());
        self.grants.insert(grant.name.clone(), grant);
    }
}

pub(crate) fn check_grants(grants: &[Grant]) -> Result<(), Problem> {
    if grants.iter().any(|grant| grant.role == Role::Owner) {
        return Err(ErrorCode::BadRequest.because("only the node's admin token has the owner role"));
    }
    if grants.len() > MAX_GRANTS { Err(too_many()) } else { Ok(()) }
}

fn too_many() -> Problem {
    ErrorCode::TooLarge.because(format!("a model has {MAX_GRANTS} keys at most between rotations"))
}

impl Model {
    fn rotated(&self) -> Problem {
        ErrorCode::KeyRotated.because(format!(
            "{} was rotated after this key was made: ask its owner for a new key",
            self.name
        ))
    }

    pub fn authenticate(&self, token_hash: &Digest) -> Result<Caller, Problem> {
        let access = self.access.read();
        let candidate = access.by_prefix.get(&prefix(token_hash)).map(|name| &access.grants[name]);
        match candidate.filter(|grant| grant.token_hash.matches(token_hash)) {
            Some(grant) if grant.revoked => {
                Err(ErrorCode::KeyRevoked.because("the model's owner has revoked this key"))
            }
            Some(grant) => Ok(Caller {
                role: grant.role,
                personal: grant.personal.then(|| grant.name.clone()),
            }),
            None if access.identity.retired.iter().any(|old| old.matches(token_hash)) => {
                Err(self.rotated())
            }
            None => Err(ErrorCode::Unauthorized.because(format!(
                "this node does not know the key for {}: it is for another model or another node",
                self.name
            ))),
        }
    }

    /// Refuses a key that was made for other permutations.
    pub fn check_instance(&self, instance: Option<InstanceId>) -> Result<(), Problem> {
        match instance.filter(|&instance| instance != self.spec.instance) {
            None => Ok(()),
            Some(other) if self.access.read().identity.earlier.contains(&other) => {
                Err(self.rotated())
            }
            Some(_) => Err(ErrorCode::WrongModel.because(format!(
                "the key is for another model than the {} that this node holds",
                self.name
            ))),
        }
    }

    pub fn grants(&self) -> Vec<Grant> {
        self.access.read().grants.values().cloned().collect()
    }

    /// Adds or replaces credentials. A revoked one stays as it is.
    pub fn merge_grants(&self, mut grants: Vec<Grant>) -> Result<(), Problem> {
        check_grants(&grants)?;
        let _state = self.lock_sound()?;
        let access = self.access.read();
        grants.retain(|grant| access.grants.get(&grant.name).is_none_or(|held| !held.revoked));
        let added = grants.iter().filter(|grant| !access.grants.contains_key(&grant.name)).count();
        if access.grants.len() + added > MAX_GRANTS {
            return Err(too_many());
        }
        drop(access);
        let put = |batch: Batch, grant: &Grant| batch.put(grant_key(&grant.name), grant);
        self.store.commit(grants.iter().fold(Batch::default(), put))?;
        let mut access = self.access.write();
        let news = grants.iter().filter(|&grant| access.grants.get(&grant.name) != Some(grant));
        let news: Vec<_> = news.cloned().collect();
        grants.into_iter().for_each(|grant| access.insert(grant));
        // Thousands of lines take a while, and every request needs this lock.
        drop(access);
        for Grant { name, revoked, .. } in &news {
            let action = if *revoked { Action::Revoked(name) } else { Action::Enrolled(name) };
            audit::record(&self.name, action);
        }
        Ok(())
    }
}
