//! The proof that follows an update under a norm bound, as `docs/develop/wire-proof.md` gives it.
//!
//! Each part is committed to before the challenge that tests it is drawn from those commitments:
//! the update before the matrix, the wires before the seed, the products before the queries.

use chacha20::ChaCha20Rng;
use rand::{CryptoRng, RngExt, SeedableRng};

use super::{Destination, Form, PermutedIndex, Update, WireError, split, symbol_bytes, symbols};
use crate::{
    field,
    ids::{Digest, Salt, UpdateId},
    norm::{self, NormBound, PRODUCTS_LEN, SENT_WIRES_LEN, Seed, Shares},
    params::Params,
};

const MAGIC: &[u8; 4] = b"PRN1";
/// How often an update is shared anew if its matrix happens to stretch it too far. That has a
/// chance below 2^-40, which is also all that drawing again can tell the nodes.
const MOST_DRAWS: usize = 4;

/// Magic, commitments to wires, commitments to products, salt, wires, products.
fn section_lens(params: &Params) -> [usize; 6] {
    let commitments = 32 * params.nodes as usize;
    [MAGIC.len(), commitments, commitments, 32, 4 * SENT_WIRES_LEN, 4 * PRODUCTS_LEN]
}

/// The bytes of one node's part of a proof.
pub fn proof_len(params: &Params) -> u64 {
    section_lens(params).iter().sum::<usize>() as u64
}

/// One of the proof's two parts, with the hash of all that came before it.
#[derive(Clone, Copy)]
struct Stage {
    labels: [&'static str; 2],
    before: Digest,
}

impl Stage {
    fn wires(bare: UpdateId) -> Self {
        Self { labels: ["pruw/2/wire-shares", "pruw/2/wires"], before: Digest(bare.0) }
    }

    fn products(before: Digest) -> Self {
        Self { labels: ["pruw/2/product-shares", "pruw/2/update"], before }
    }

    fn commitment(&self, node: u32, salt: &[u8], shares: &[u8]) -> Digest {
        Digest::of(self.labels[0], [&self.before.0[..], &node.to_le_bytes(), salt, shares])
    }

    fn digest(&self, commitments: &[u8]) -> Digest {
        Digest::of(self.labels[1], [&self.before.0[..], commitments])
    }

    /// All nodes' commitments, end to end.
    fn commit(&self, salts: &[Salt], shares: &[Vec<u8>]) -> Vec<u8> {
        let parts = (1..).zip(salts).zip(shares);
        parts.flat_map(|((node, salt), shares)| self.commitment(node, &salt.0, shares).0).collect()
    }

    /// The digest of `commitments`, if that of `node` is to its `shares`.
    fn check(
        &self,
        commitments: &[u8],
        node: u32,
        salt: &[u8],
        shares: &[u8],
    ) -> Result<Digest, WireError> {
        let committed = commitments.as_chunks().0[node as usize - 1];
        let is_own = committed == self.commitment(node, salt, shares).0;
        is_own.then(|| self.digest(commitments)).ok_or(WireError::BadCommitment)
    }
}

fn seed_of(wires: Digest) -> Seed {
    let mut stream = ChaCha20Rng::from_seed(wires.0);
    std::array::from_fn(|_| field::uniform(1, &mut stream)[0])
}

impl Destination<'_> {
    /// [`Destination::share_as`], with a proof that fails if the update is too long.
    pub(crate) fn share_proven(
        &self,
        form: Form,
        bound: NormBound,
        indices: &[PermutedIndex],
        rows: &[Vec<u32>],
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let slots: Vec<&[u32]> = rows.iter().map(Vec::as_slice).collect();
        let mut draws = 0;
        loop {
            let (bare, mut messages) = self.share_as(form, indices, rows, rng);
            let projections = norm::project(bare, &slots);
            draws += 1;
            if draws == MOST_DRAWS || norm::is_short(&projections, bound.proven_steps) {
                let wires = norm::wires(&projections, bound.proven_steps, rng);
                let products = |seed: &Seed| norm::products(&wires, seed);
                return (self.prove(bare, &mut messages, &wires, products, rng), messages);
            }
        }
    }

    /// Shares `wires` and their `products`, whatever they are, and appends them to the messages of
    /// the update whose id without a proof is `bare`. Returns its id with the proof.
    pub fn prove(
        &self,
        bare: UpdateId,
        messages: &mut [Vec<u8>],
        wires: &[Vec<u32>],
        products: impl FnOnce(&Seed) -> Vec<u32>,
        rng: &mut impl CryptoRng,
    ) -> UpdateId {
        let salts: Vec<Salt> = messages.iter().map(|_| Salt(rng.random())).collect();
        let sent: Vec<_> = wires.iter().map(|slot| norm::sent_values(slot)).collect();
        let wire_shares = self.share_bytes(&sent, rng);
        let stage = Stage::wires(bare);
        let wire_commitments = stage.commit(&salts, &wire_shares);
        let digest = stage.digest(&wire_commitments);

        let mut slots = vec![vec![0; PRODUCTS_LEN]; wires.len()];
        slots[0] = products(&seed_of(digest));
        let product_shares = self.share_bytes(&slots, rng);
        let stage = Stage::products(digest);
        let product_commitments = stage.commit(&salts, &product_shares);

        for (at, message) in messages.iter_mut().enumerate() {
            message.reserve_exact(proof_len(self.params) as usize);
            let public = [&MAGIC[..], &wire_commitments, &product_commitments];
            let private = [&salts[at].0[..], &wire_shares[at], &product_shares[at]];
            public.into_iter().chain(private).for_each(|section| message.extend(section));
        }
        UpdateId(stage.digest(&product_commitments).0)
    }

    fn share_bytes(&self, slots: &[Vec<u32>], rng: &mut impl CryptoRng) -> Vec<Vec<u8>> {
        let code = self.params.update_code();
        let noise = field::noise(code.noise_terms(), slots[0].len(), rng);
        let share = |node| symbol_bytes(&code.encode(node, slots, &noise));
        (1..=self.params.nodes).map(share).collect()
    }

    /// [`Destination::open_as`] for a message with a proof. Also returns this node's evidence.
    pub(crate) fn open_proven(
        &self,
        form: Form,
        bound: NormBound,
        node: u32,
        message: &[u8],
    ) -> Result<(Update, Vec<u32>), WireError> {
        let params = self.params;
        let bare_len = form.message_len(params) as usize;
        if message.len() == bare_len {
            return Err(WireError::NoProof);
        }
        let [bare, proof] = split(message, [bare_len, proof_len(params) as usize])?;
        let update = self.open_as(form, node, bare)?;
        let [magic, wire_commitments, product_commitments, salt, wires, products] =
            split(proof, section_lens(params))?;
        if magic != MAGIC {
            return Err(WireError::BadHeader);
        }
        let digest = Stage::wires(update.id).check(wire_commitments, node, salt, wires)?;
        let id = Stage::products(digest).check(product_commitments, node, salt, products)?;
        let id = UpdateId(id.0);
        // Hidden indices follow the values, and are no part of the length.
        let values = &update.symbols[..params.written as usize];
        let shares = Shares {
            one: params.update_code().share_of_one(node),
            wires: &symbols(wires, SENT_WIRES_LEN)?,
            products: &symbols(products, PRODUCTS_LEN)?,
            projection: &norm::project(update.id, &[values])[0],
        };
        let evidence = norm::evidence(shares, &seed_of(digest), id, bound.proven_steps);
        Ok((Update { id, ..update }, evidence))
    }
}
