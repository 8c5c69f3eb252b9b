//! The sealed update: one file, from which each node can open its own shares and no more.
//!
//! The body is the update minus a [random vector](super::sharing), and each node's envelope has the
//! seeds for its share of that vector. So any body is a codeword, and all nodes that accept an id
//! hold shares of one and the same update. `docs/develop/wire-guarded.md` gives the bytes.

mod header;
mod relay;

use chacha20::ChaCha20Rng;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce, aead::Aead};
use rand::{CryptoRng, RngExt, SeedableRng};
use zeroize::Zeroizing;

pub use self::{
    header::{Header, Terms},
    relay::relay_len,
};
use super::{
    Dimensions, Lie, ROW,
    keys::Member,
    reader::Reader,
    scope::{Transcript, derive},
    sharing::{self, Pad, held_by, sets},
};
use crate::{
    field::{self, Gf},
    ids::{Digest, Secret, UpdateId},
    norm::{self, NormBound, Projection, SENT_WIRES_LEN, Shares},
    pairs::SEAL_BYTES,
    wire::{self, PermutedIndex},
};

/// How often an update is sealed anew if its matrix happens to stretch it too far. That has a
/// chance below 2^-40.
const MOST_DRAWS: usize = 4;

/// The bytes of every sealed update of a model.
pub fn sealed_len(dimensions: &Dimensions) -> usize {
    let stages = dimensions.stage_lens();
    Header::LEN
        + 32 * (sets(dimensions).len() + stages.len())
        + dimensions.nodes() as usize * envelope_len(dimensions)
        + 4 * stages.iter().sum::<usize>()
}

fn envelope_len(dimensions: &Dimensions) -> usize {
    32 * held_by(dimensions, 1, sets(dimensions)).len() + SEAL_BYTES
}

fn seed_hash(seed: &Secret) -> Digest {
    Transcript::new("seed").bytes(seed.expose()).finish()
}

fn stage_hash(stage: &[u8]) -> Digest {
    Transcript::new("stage").bytes(stage).finish()
}

/// The hash of the file so far, up to the hash of a stage. After the last stage it is the id.
/// Before that, it draws the challenge that the next stage answers.
fn hash_so_far(start: &[u8]) -> UpdateId {
    UpdateId(Transcript::new("update").bytes(start).finish().0)
}

fn proof_seed(after_wires: UpdateId) -> norm::Seed {
    let mut stream = ChaCha20Rng::from_seed(after_wires.0);
    std::array::from_fn(|_| field::uniform(1, &mut stream)[0])
}

/// An id names one set of seeds, so its key seals one message and the nonce can be fixed.
fn cipher(envelope_key: &Secret, id: UpdateId) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new(derive(envelope_key, &Digest(id.0)).expose().into())
}

/// A node's `seeds` of the update `id`, under its envelope `key`.
fn envelope<'a>(key: &Secret, id: UpdateId, seeds: impl Iterator<Item = &'a Secret>) -> Vec<u8> {
    let seeds = Zeroizing::new(Vec::from_iter(seeds.flat_map(|seed| *seed.expose())));
    let envelope = cipher(key, id).encrypt(&Nonce::default(), &seeds[..]);
    envelope.expect("an envelope is far below the cipher's limit")
}

/// The rows of an update as they are sealed. `values[i][j]` is value `i` of the row at `indices[j]`.
pub fn rows(dimensions: &Dimensions, indices: &[PermutedIndex], values: &[Vec<u32>]) -> Vec<u32> {
    let mut rows = Vec::with_capacity(dimensions.rows_len());
    for (row, index) in indices.iter().enumerate() {
        rows.extend(values.iter().map(|values| values[row]));
        rows.extend(dimensions.is_mixed().then_some(index.0));
    }
    rows
}

/// The projection of the values in `rows`. Indices are no part of an update's length.
fn project(dimensions: &Dimensions, after_rows: UpdateId, rows: &[u32]) -> Projection {
    let rows = rows.chunks(dimensions.row_width());
    let values: Vec<u32> = rows.flat_map(|row| &row[..ROW]).copied().collect();
    norm::project(after_rows, &[&values])[0]
}

/// A file that is being sealed, stage by stage.
struct Draft {
    seeds: Vec<Secret>,
    /// The header, the seeds' hashes, and the hashes of the stages so far.
    start: Vec<u8>,
    /// Minus the random vector, to which each stage is added.
    symbols: Vec<u32>,
    body: Vec<u8>,
}

impl Draft {
    fn new(dimensions: &Dimensions, header: &Header, rng: &mut impl CryptoRng) -> Self {
        let seeds: Vec<_> = sets(dimensions).iter().map(|_| Secret::new(rng.random())).collect();
        let mut start = header.to_bytes();
        start.extend(seeds.iter().flat_map(|seed| seed_hash(seed).0));
        let mut symbols = vec![0; dimensions.stage_lens().iter().sum()];
        sharing::subtract_vector(&mut symbols, &seeds);
        Self { seeds, start, body: Vec::with_capacity(4 * symbols.len()), symbols }
    }

    fn add_stage(&mut self, plain: &[u32]) -> UpdateId {
        let offset = self.body.len();
        let stage = &mut self.symbols[offset / 4..][..plain.len()];
        Gf::combine(stage, &[(1, plain)]);
        wire::put_symbols(stage, &mut self.body);
        self.start.extend(stage_hash(&self.body[offset..]).0);
        hash_so_far(&self.start)
    }

    fn add_proof(&mut self, projection: Projection, bound: NormBound, rng: &mut impl CryptoRng) {
        let wires = norm::wires(&[projection], bound.proven_steps, rng);
        let after_wires = self.add_stage(&norm::sent_values(&wires[0]));
        self.add_stage(&norm::products(&wires, &proof_seed(after_wires)));
    }

    fn finish(self, dimensions: &Dimensions, envelope_keys: &[Secret]) -> (UpdateId, Vec<u8>) {
        let id = hash_so_far(&self.start);
        let mut file = self.start;
        file.reserve_exact(sealed_len(dimensions) - file.len());
        for (node, key) in (1..).zip(envelope_keys) {
            file.extend(envelope(key, id, held_by(dimensions, node, &self.seeds).into_iter()));
        }
        file.extend(self.body);
        (id, file)
    }
}

/// Seals `rows` with one envelope key for each node. If they are too long, their proof fails.
pub fn seal(
    dimensions: &Dimensions,
    header: &Header,
    envelope_keys: &[Secret],
    rows: &[u32],
    rng: &mut impl CryptoRng,
) -> (UpdateId, Vec<u8>) {
    assert_eq!(rows.len(), dimensions.rows_len());
    let mut draws = 0;
    loop {
        draws += 1;
        let mut draft = Draft::new(dimensions, header, rng);
        let after_rows = draft.add_stage(rows);
        if let Some(bound) = dimensions.norm {
            let projection = project(dimensions, after_rows, rows);
            if draws < MOST_DRAWS && !norm::is_short(&[projection], bound.proven_steps) {
                continue;
            }
            draft.add_proof(projection, bound, rng);
        }
        return draft.finish(dimensions, envelope_keys);
    }
}

/// A sealed update whose body is the one that its id names. Only a node can tell who made it.
pub struct SealedUpdate<'a> {
    /// Its id.
    pub id: UpdateId,
    /// What it says of itself.
    pub header: Header,
    start: &'a [u8],
    envelopes: &'a [u8],
    body: &'a [u8],
}

impl<'a> SealedUpdate<'a> {
    /// Reads a file, and checks all that takes no key.
    pub fn parse(dimensions: &Dimensions, file: &'a [u8]) -> Result<Self, Lie> {
        let header = Header::parse(file)?;
        wire::expect_len(file, sealed_len(dimensions))?;
        let stage_lens = dimensions.stage_lens();
        let mut reader = Reader(file);
        let start = reader.bytes(Header::LEN + 32 * (sets(dimensions).len() + stage_lens.len()))?;
        let envelopes = reader.bytes(dimensions.nodes() as usize * envelope_len(dimensions))?;
        let body = reader.0;
        let hashes = start[start.len() - 32 * stage_lens.len()..].as_chunks().0;
        for (len, hash) in stage_lens.iter().zip(hashes) {
            if stage_hash(reader.bytes(4 * len)?).0 != *hash {
                return Err(Lie::ChangedBody);
            }
        }
        Ok(Self { id: hash_so_far(start), header, start, envelopes, body })
    }

    /// The seeds in the envelope of `member`. They show that the named trainer sealed this.
    fn seeds(&self, member: &Member) -> Result<Vec<Secret>, Lie> {
        member.scope().expect(&self.header.scope)?;
        let (dimensions, node) = (member.dimensions(), member.node());
        let len = envelope_len(dimensions);
        let envelope = &self.envelopes[(node as usize - 1) * len..][..len];
        let cipher = cipher(&member.envelope_key(&self.header.trainer), self.id);
        let opened = cipher.decrypt(&Nonce::default(), envelope).or(Err(Lie::BadEnvelope))?;
        let opened = Zeroizing::new(opened);
        let seeds: Vec<_> = opened.as_chunks().0.iter().map(|&seed| Secret::new(seed)).collect();
        // Without these hashes, a trainer could give two nodes different seeds for one set.
        let hashes = self.seed_hashes(member);
        let are_named = seeds.iter().zip(hashes).all(|(seed, hash)| seed_hash(seed).0 == *hash);
        if are_named { Ok(seeds) } else { Err(Lie::BadEnvelope) }
    }

    /// The hashes that the header has for the seeds of `member`.
    fn seed_hashes(&self, member: &Member) -> Vec<&'a [u8; 32]> {
        held_by(member.dimensions(), member.node(), self.start[Header::LEN..].as_chunks().0)
    }

    /// The shares that `member` has of the first `len` symbols.
    fn shares(&self, member: &Member, len: usize) -> Result<Vec<u32>, Lie> {
        let seeds = self.seeds(member)?;
        let (dimensions, node) = (member.dimensions(), member.node());
        let body = wire::symbols(&self.body[..4 * len], len)?;
        let mut shares = sharing::scaled(dimensions.code().share_of_one(node), &body);
        Pad::share(dimensions, node, &seeds).add_to(&mut shares);
        Ok(shares)
    }

    /// The shares that `member` has of the rows.
    pub fn rows(&self, member: &Member) -> Result<Vec<u32>, Lie> {
        self.shares(member, member.dimensions().rows_len())
    }

    /// Checks that `member` can open this. Returns its [evidence](norm::evidence) for the proof,
    /// which is empty without a norm bound.
    pub fn admit(&self, member: &Member) -> Result<Vec<u32>, Lie> {
        let dimensions = member.dimensions();
        let len = self.body.len() / 4;
        let Some(bound) = dimensions.norm else {
            self.seeds(member)?;
            wire::symbols(self.body, len)?;
            return Ok(Vec::new());
        };
        let shares = self.shares(member, len)?;
        let (rows, proof) = shares.split_at(dimensions.rows_len());
        let (wires, products) = proof.split_at(SENT_WIRES_LEN);
        let after_rows = hash_so_far(&self.start[..self.start.len() - 64]);
        let after_wires = hash_so_far(&self.start[..self.start.len() - 32]);
        let shares = Shares {
            one: dimensions.code().share_of_one(member.node()),
            projection: &project(dimensions, after_rows, rows),
            wires,
            products,
        };
        Ok(norm::evidence(shares, &proof_seed(after_wires), self.id, bound.proven_steps))
    }
}
