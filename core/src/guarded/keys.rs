//! Who holds which key. The owner derives them all, so that a repair deals the same ones again.

use std::{borrow::Cow, fmt};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use super::{
    Dimensions, Epoch, Lie, Scope,
    cohort::Cohort,
    scope::{Transcript, derive},
    sharing::{held_by, sets, subsets},
};
use crate::{
    ids::{Digest, InstanceId, Name, Secret},
    pairs::Pairs,
};

/// The public half of a node's Ed25519 key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PublicKey(Digest);

/// An Ed25519 signature.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..6]))
    }
}

impl Serialize for Signature {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(self.0))
    }
}

impl<'de> Deserialize<'de> for Signature {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut bytes = [0; 64];
        let text = Cow::<str>::deserialize(deserializer)?;
        hex::decode_to_slice(&*text, &mut bytes).map_err(D::Error::custom)?;
        Ok(Self(bytes))
    }
}

/// A node's signature of a statement that its receiver works out for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Signed {
    pub node: u32,
    pub signature: Signature,
}

/// What the owner gives one node of a guarded model, besides its pair secrets.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeSetup {
    /// Every node's, in order.
    pub public_keys: Vec<PublicKey>,
    signing: Secret,
    /// For each set of T nodes without this one. They mask the checks of a handover.
    set_secrets: Vec<Secret>,
    /// For the same sets. Trainers hold all of them, and they pad a read.
    read_secrets: Vec<Secret>,
    /// For each group of 2T + 1 nodes with this one. They choose the order of a step of the mix.
    group_secrets: Vec<Secret>,
    /// Every trainer's envelope key for this node comes from it.
    envelope_root: Secret,
    /// The present epoch.
    pub epoch: Epoch,
    /// The model's cohorts, by name.
    pub cohorts: Vec<Cohort>,
}

impl NodeSetup {
    /// Whether it has the right number of each secret for `node`.
    pub fn fits(&self, dimensions: &Dimensions, node: u32) -> bool {
        let held = held_by(dimensions, node, sets(dimensions)).len();
        self.public_keys.len() == dimensions.nodes() as usize
            && [self.set_secrets.len(), self.read_secrets.len()] == [held; 2]
            && self.group_secrets.len() == groups_with(dimensions, node).len()
    }
}

fn groups_with(dimensions: &Dimensions, node: u32) -> Vec<Vec<u32>> {
    let mut groups = subsets(&dimensions.everyone(), dimensions.checkers());
    groups.retain(|group| group.contains(&node));
    groups
}

fn envelope_key(root: &Secret, trainer: &Name) -> Secret {
    derive(root, &Transcript::new("envelope-key").bytes(trainer.as_str().as_bytes()).finish())
}

/// The owner, as the source of all keys of one instance.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Dealer<'a> {
    pub secret: &'a Secret,
    pub instance: InstanceId,
    pub dimensions: Dimensions,
}

impl Dealer<'_> {
    fn secret_for(&self, purpose: &str, nodes: &[u32]) -> Secret {
        derive(self.secret, &Transcript::new(purpose).bytes(&self.instance.0).words(nodes).finish())
    }

    fn secrets_for(&self, purpose: &str, sets: &[Vec<u32>]) -> Vec<Secret> {
        sets.iter().map(|set| self.secret_for(purpose, set)).collect()
    }

    /// Every node's public key, in order.
    pub fn public_keys(&self) -> Vec<PublicKey> {
        let mut keys = Vec::new();
        for node in self.dimensions.everyone() {
            let signing = SigningKey::from_bytes(self.secret_for("signing", &[node]).expose());
            keys.push(PublicKey(Digest(signing.verifying_key().to_bytes())));
        }
        keys
    }

    /// What takes the pads off a read: one secret for each set of T nodes.
    pub fn read_secrets(&self) -> Vec<Secret> {
        self.secrets_for("read", &sets(&self.dimensions))
    }

    /// The keys with which `trainer` seals its envelope for each node, in order.
    pub fn envelope_keys(&self, trainer: &Name) -> Vec<Secret> {
        let nodes = self.dimensions.everyone().into_iter();
        nodes.map(|node| envelope_key(&self.secret_for("envelope", &[node]), trainer)).collect()
    }

    /// All that `node` holds.
    pub fn node_setup(&self, node: u32, epoch: Epoch, cohorts: Vec<Cohort>) -> NodeSetup {
        let held = held_by(&self.dimensions, node, sets(&self.dimensions));
        NodeSetup {
            public_keys: self.public_keys(),
            signing: self.secret_for("signing", &[node]),
            set_secrets: self.secrets_for("set", &held),
            read_secrets: self.secrets_for("read", &held),
            group_secrets: self.secrets_for("group", &groups_with(&self.dimensions, node)),
            envelope_root: self.secret_for("envelope", &[node]),
            epoch,
            cohorts,
        }
    }
}

/// A model's nodes as everybody knows them, which is enough to check what they sign.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Committee {
    pub dimensions: Dimensions,
    pub scope: Scope,
    pub public_keys: Vec<PublicKey>,
}

impl Committee {
    /// Checks that `signed` is its node's signature of `statement`.
    pub(super) fn verify(&self, statement: &Digest, signed: &Signed) -> Result<(), Lie> {
        let forged = Lie::BadSignature(signed.node);
        let place = (signed.node as usize).checked_sub(1).ok_or(forged)?;
        let PublicKey(Digest(key)) = self.public_keys.get(place).ok_or(forged)?;
        let key = VerifyingKey::from_bytes(key).or(Err(forged))?;
        let signature = ed25519_dalek::Signature::from_bytes(&signed.signature.0);
        key.verify_strict(&statement.0, &signature).or(Err(forged))
    }

    /// Checks that at least `needed` different nodes have signed `statement`, which is `what`.
    pub(super) fn verify_all(
        &self,
        statement: &Digest,
        all: &[Signed],
        needed: usize,
        what: &'static str,
    ) -> Result<(), Lie> {
        self.expect_signers(all.iter().map(|signed| signed.node), needed, what)?;
        all.iter().try_for_each(|signed| self.verify(statement, signed))
    }

    /// Checks that `nodes` are at least `needed` of the model's, in increasing order.
    pub(super) fn expect_signers(
        &self,
        nodes: impl IntoIterator<Item = u32>,
        needed: usize,
        what: &'static str,
    ) -> Result<(), Lie> {
        let nodes = Vec::from_iter(nodes);
        let is_enough = nodes.len() >= needed && self.are_distinct_nodes(&nodes);
        if is_enough { Ok(()) } else { Err(Lie::TooFewSigners { what, needed }) }
    }

    /// Whether these are nodes of the model, in increasing order.
    pub fn are_distinct_nodes(&self, nodes: &[u32]) -> bool {
        nodes.is_sorted_by(|a, b| a < b)
            && nodes.iter().all(|node| (1..=self.dimensions.nodes()).contains(node))
    }
}

/// One node, with its secrets.
pub struct Member {
    /// All the nodes.
    pub committee: Committee,
    /// What the owner gave it.
    pub setup: NodeSetup,
    pub(super) pairs: Pairs,
    signing: SigningKey,
}

impl Member {
    /// The node that was dealt `pairs`, and a `setup` that [fits](NodeSetup::fits) it.
    pub fn new(
        dimensions: Dimensions,
        instance: InstanceId,
        setup: NodeSetup,
        pairs: Pairs,
    ) -> Self {
        let scope = Scope { instance, epoch: setup.epoch };
        let committee = Committee { dimensions, scope, public_keys: setup.public_keys.clone() };
        Self { committee, signing: SigningKey::from_bytes(setup.signing.expose()), setup, pairs }
    }

    /// Its number.
    pub fn node(&self) -> u32 {
        self.pairs.node()
    }

    /// The model's dimensions.
    pub fn dimensions(&self) -> &Dimensions {
        &self.committee.dimensions
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.committee.scope
    }

    pub(super) fn sign(&self, statement: &Digest) -> Signed {
        Signed {
            node: self.node(),
            signature: Signature(self.signing.sign(&statement.0).to_bytes()),
        }
    }

    /// The seeds of a mask for `context`, which no T nodes know together.
    pub(super) fn mask_seeds(&self, context: &Digest) -> Vec<Secret> {
        self.setup.set_secrets.iter().map(|secret| derive(secret, context)).collect()
    }

    pub(super) fn read_secrets(&self) -> &[Secret] {
        &self.setup.read_secrets
    }

    /// The secret of a group of 2T + 1 nodes, if this node is in it.
    pub(super) fn group_secret(&self, group: &[u32]) -> Option<&Secret> {
        let groups = groups_with(self.dimensions(), self.node());
        self.setup.group_secrets.get(groups.iter().position(|own| own == group)?)
    }

    pub(super) fn envelope_key(&self, trainer: &Name) -> Secret {
        envelope_key(&self.setup.envelope_root, trainer)
    }
}
