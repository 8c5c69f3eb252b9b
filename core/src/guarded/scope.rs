//! What every hash of a guarded model starts from.

use std::{io, ops::Range};

use hmac::{Hmac, KeyInit, Mac};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use utoipa::ToSchema;

use super::{
    Lie,
    paged::{PAGE, Source, pieces},
    reader::Reader,
};
use crate::{
    field::fresh_rng,
    ids::{Digest, InstanceId, Salt, Secret},
};

/// One unbroken history of a model. Restored nodes have forgotten what they signed and which pads
/// they used, so a restore starts a new epoch.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(deny_unknown_fields)]
pub struct Epoch {
    /// When it began, in milliseconds since 1970 by the owner's clock. This orders the epochs.
    pub started_ms: u64,
    /// Tells apart two restores of one backup.
    pub nonce: Salt,
}

impl Epoch {
    /// That of a model which has never been restored.
    pub const FIRST: Self = Self { started_ms: 0, nonce: Salt([0; 32]) };

    /// A new epoch, later than this one whatever the clock says.
    pub fn next(&self, now_ms: u64) -> Self {
        let started_ms = now_ms.max(self.started_ms.saturating_add(1));
        Self { started_ms, nonce: Salt(fresh_rng().random()) }
    }
}

/// An instance of a model in one epoch. Nothing that is made in one scope is good in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Scope {
    pub instance: InstanceId,
    pub epoch: Epoch,
}

impl Scope {
    pub(super) const LEN: usize = 16 + 8 + 32;

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.instance.0);
        out.extend(self.epoch.started_ms.to_le_bytes());
        out.extend(self.epoch.nonce.0);
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Lie> {
        let instance = InstanceId(reader.array()?);
        let epoch = Epoch { started_ms: reader.u64()?, nonce: Salt(reader.array()?) };
        Ok(Self { instance, epoch })
    }

    /// Refuses what was made in any scope but this one.
    pub fn expect(&self, found: &Self) -> Result<(), Lie> {
        if found.instance != self.instance {
            return Err(Lie::OtherInstance);
        }
        if found.epoch == self.epoch { Ok(()) } else { Err(Lie::OtherEpoch) }
    }

    /// Starts a hash of the kind `label` in this scope.
    pub(super) fn transcript(&self, label: &str) -> Transcript {
        let mut bytes = Vec::with_capacity(Self::LEN);
        self.write(&mut bytes);
        Transcript::new(label).bytes(&bytes)
    }
}

/// A hash of several parts. Each goes in after its length, so no two lists of parts look alike.
pub(super) struct Transcript(Sha256);

impl Transcript {
    pub fn new(label: &str) -> Self {
        Self(Sha256::new_with_prefix("pruw/3/")).bytes(label.as_bytes())
    }

    pub fn bytes(mut self, part: &[u8]) -> Self {
        self.0.update((part.len() as u64).to_le_bytes());
        self.0.update(part);
        self
    }

    /// The same for the part `range` of `source`.
    pub fn paged(mut self, source: &dyn Source, range: Range<usize>) -> io::Result<Self> {
        self.0.update((range.len() as u64).to_le_bytes());
        for page in pieces(range, 4 * PAGE) {
            self.0.update(source.read(page)?);
        }
        Ok(self)
    }

    pub fn number(self, number: u64) -> Self {
        self.bytes(&number.to_le_bytes())
    }

    pub fn digest(self, digest: &Digest) -> Self {
        self.bytes(&digest.0)
    }

    pub fn words(self, words: &[u32]) -> Self {
        self.bytes(&crate::wire::symbol_bytes(words))
    }

    pub fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

/// The key that `secret` gives for `context`.
pub(super) fn derive(secret: &Secret, context: &Digest) -> Secret {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose());
    let mac = mac.expect("HMAC takes keys of any length").chain_update(context.0);
    Secret::new(mac.finalize().into_bytes().into())
}
