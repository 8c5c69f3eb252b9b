//! The secrets that pairs of nodes share, with which they talk past the conductor.
//!
//! Every key comes from a pair's secret, its use and a context. The context must hash all that
//! fixes the value which the key will cover: a pad that covered two values would show their
//! difference.

use chacha20::ChaCha20Rng;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce, aead::Aead};
use hmac::{Hmac, Mac};
use rand::SeedableRng;
use sha2::Sha256;

use crate::{
    field,
    ids::{Digest, InstanceId, Secret},
};

/// How much longer a sealed message is than its content.
pub const SEAL_BYTES: usize = 16;

/// What a key is for. The numbers are part of the protocol.
#[derive(Clone, Copy)]
pub(crate) enum KeyUse {
    /// A pad that two members of a group add with opposite signs.
    Cancelling = 1,
    /// A pad that a member adds and the target takes off.
    ForTarget = 2,
    /// Encrypts and authenticates a message.
    Sealing = 3,
    /// The seed of one step of a mix.
    Seed = 4,
    /// Shows that a node has voted.
    Vote = 5,
    /// Shows that the owner has ordered a rollback.
    Warrant = 6,
}

fn mac(secret: &Secret, parts: &[&[u8]]) -> Secret {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose());
    let mut mac = mac.expect("HMAC takes keys of any length");
    parts.iter().for_each(|part| mac.update(part));
    Secret::new(mac.finalize().into_bytes().into())
}

/// The secrets of `node`, one for each of the model's `nodes`, from the owner's secret. The one
/// for itself is known to no other node.
pub fn deal(owner: &Secret, instance: InstanceId, node: u32, nodes: u32) -> Vec<Secret> {
    let shared_with = |other: u32| {
        let pair = [node.min(other), node.max(other)].map(u32::to_le_bytes);
        mac(owner, &[b"pruw/2/pair", &instance.0, pair.as_flattened()])
    };
    (1..=nodes).map(shared_with).collect()
}

/// One node's secrets.
#[derive(Clone, Debug)]
pub struct Pairs {
    node: u32,
    secrets: Vec<Secret>,
}

impl Pairs {
    /// What [`deal`] gave for `node`.
    pub fn new(node: u32, secrets: Vec<Secret>) -> Self {
        Self { node, secrets }
    }

    /// Whose they are.
    pub fn node(&self) -> u32 {
        self.node
    }

    pub(crate) fn key(&self, other: u32, key_use: KeyUse, context: &Digest) -> Secret {
        mac(&self.secrets[other as usize - 1], &[&[key_use as u8], &context.0])
    }

    pub(crate) fn pad(
        &self,
        other: u32,
        key_use: KeyUse,
        context: &Digest,
        len: usize,
    ) -> Vec<u32> {
        let key = self.key(other, key_use, context);
        field::uniform(len, &mut ChaCha20Rng::from_seed(*key.expose()))
    }

    /// A context names one message, so its key is used once and the nonce can be fixed.
    fn cipher(&self, other: u32, context: &Digest) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(self.key(other, KeyUse::Sealing, context).expose().into())
    }

    pub(crate) fn seal(&self, to: u32, context: &Digest, content: &[u8]) -> Vec<u8> {
        let sealed = self.cipher(to, context).encrypt(&Nonce::default(), content);
        sealed.expect("a message is far below the cipher's limit")
    }

    pub(crate) fn unseal(&self, from: u32, context: &Digest, sealed: &[u8]) -> Option<Vec<u8>> {
        self.cipher(from, context).decrypt(&Nonce::default(), sealed).ok()
    }
}
