//! What the key of a guarded model has besides that of any other.

use pruw_core::{
    Params,
    api::Role,
    code::Code,
    guarded::{
        Dimensions, Epoch, Scope,
        keys::{Committee, Dealer, PublicKey},
        sharing::sets,
    },
    ids::{Name, Secret, Token},
};
use serde::{Deserialize, Serialize};

use super::{Key, KeyFile, shared_name};
use crate::{Error, Result};

/// A trainer's or a conductor's part. The owner's key has none, and derives what it needs.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GuardKey {
    /// Each node's, in order.
    pub public_keys: Vec<PublicKey>,
    /// What takes the pads off a published read. A conductor has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub read_secrets: Vec<Secret>,
    /// One for each node. Only an enrolled trainer has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub envelope_keys: Vec<Secret>,
    /// Whether its holder is enrolled in a cohort. It must not take anybody else's word for that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_cohort: bool,
    /// What all trainers show to `pruw conduct`. It is good at no node.
    pub via_token: Token,
}

impl KeyFile {
    /// Whether it has the guard's part that its role and rules call for.
    pub(super) fn has_whole_guard(&self) -> bool {
        let dimensions =
            Dimensions::of(&self.params, self.rules).filter(|_| self.role != Role::Owner);
        let (Some(guard), Some(dimensions)) = (&self.guard, dimensions) else {
            return self.guard.is_none() && dimensions.is_none();
        };
        let nodes = self.params.nodes as usize;
        let reads = self.role == Role::Trainer;
        guard.public_keys.len() == nodes
            && guard.read_secrets.len() == if reads { sets(&dimensions).len() } else { 0 }
            && guard.envelope_keys.len() == if self.holder.is_some() { nodes } else { 0 }
    }
}

impl Key {
    /// Whether the model is guarded.
    pub fn is_guarded(&self) -> bool {
        self.rules().guarded
    }

    /// For a guarded model, the token that its trainers show to `pruw conduct`.
    #[doc(hidden)]
    pub fn via_token(&self) -> Option<&Token> {
        self.is_guarded().then(|| &self.guard().via_token)
    }

    /// Whether it is the key of a cohort's member, who keeps nothing of a submit that is dropped.
    pub fn is_in_cohort(&self) -> bool {
        self.file().guard.as_ref().is_some_and(|guard| guard.in_cohort)
    }

    /// This enrolled key, for a member of a cohort.
    pub(crate) fn in_cohort(&self) -> Self {
        let guard = Some(GuardKey { in_cohort: true, ..self.guard().clone() });
        Self::new(KeyFile { guard, ..self.file().clone() })
    }

    /// Refuses to do `action` to a model that is not guarded.
    pub(crate) fn expect_guarded(&self, action: &str) -> Result<()> {
        if self.is_guarded() {
            return Ok(());
        }
        Err(Error::Input(format!(
            "cannot {action}: {} is not guarded. Its owner can change that with `pruw rotate --guarded`",
            self.model()
        )))
    }

    pub(crate) fn dimensions(&self) -> Dimensions {
        Dimensions::of(self.params(), self.rules()).expect("the model is guarded")
    }

    /// The dimensions by which trainers choose and permute. A guarded model's subpackets are rows.
    pub(crate) fn selection(&self) -> &Params {
        &self.0.selection
    }

    /// How many nodes' shares in `code` must agree before the owner builds on them.
    pub(crate) fn agreeing_shares(&self, code: Code) -> usize {
        if self.is_guarded() { self.dimensions().checkers() } else { code.dimension() }
    }

    /// How many nodes must say a thing before it is believed.
    pub(crate) fn agreeing_nodes(&self) -> usize {
        if self.is_guarded() { self.dimensions().givers() } else { 1 }
    }

    pub(crate) fn guard(&self) -> &GuardKey {
        let derive = || GuardKey {
            public_keys: self.dealer().public_keys(),
            read_secrets: self.dealer().read_secrets(),
            envelope_keys: Vec::new(),
            in_cohort: false,
            via_token: self.token(&shared_name(Role::Trainer), 0),
        };
        self.file().guard.as_ref().unwrap_or_else(|| self.0.owners_guard.get_or_init(derive))
    }

    /// The nodes as they are in `epoch`.
    pub(crate) fn committee(&self, epoch: Epoch) -> Committee {
        Committee {
            dimensions: self.dimensions(),
            scope: Scope { instance: self.file().instance, epoch },
            public_keys: self.guard().public_keys.clone(),
        }
    }

    /// Only for an owner's key.
    pub(crate) fn dealer(&self) -> Dealer<'_> {
        let secret = &self.authority().token_secret;
        Dealer { secret, instance: self.file().instance, dimensions: self.dimensions() }
    }

    /// From the owner's key, the part of a key of `role`, which is the `holder`'s own if it has one.
    pub(super) fn derive_guard(&self, role: Role, holder: Option<&Name>) -> GuardKey {
        let mut guard = self.guard().clone();
        if role == Role::Conductor {
            guard.read_secrets.clear();
        }
        guard.envelope_keys = holder.map_or(Vec::new(), |name| self.dealer().envelope_keys(name));
        guard
    }
}
