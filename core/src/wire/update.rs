//! An update: how a trainer shares it among the nodes, and how a node reads its part.

use chacha20::ChaCha20Rng;
use rand::{CryptoRng, RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{PermutedIndex, WireError, array, indices, put_symbols, split, symbols};
use crate::{
    field::{self, Gf},
    ids::{Digest, InstanceId, Salt, UpdateId},
    kernel,
    params::Params,
};

const MAGIC: &[u8; 4] = b"PRU1";

/// How many random combinations test an update. Bad shares pass each with chance 2^-31.
pub const CHECKS: usize = 4;

/// One node's masked random combinations of an update's shares.
pub type CheckValues = [u32; CHECKS];

/// Magic, commitments, indices, salt, masks, symbols.
pub(super) fn section_lens(params: &Params) -> [usize; 6] {
    let written = params.written as usize;
    let indices = indices::packed_len(written, params.subpackets());
    [MAGIC.len(), 32 * params.nodes as usize, indices, 32, 4 * CHECKS, 4 * written]
}

/// The model and round that an update is for. Its bytes are valid nowhere else.
#[derive(Clone, Copy, Debug)]
pub struct Destination<'a> {
    /// The model's dimensions.
    pub params: &'a Params,
    /// The model's instance.
    pub instance: InstanceId,
    /// The round, which is the version it will produce.
    pub round: u64,
}

impl Destination<'_> {
    fn commitment(&self, node: u32, private: &[u8]) -> Digest {
        let (round, node) = (self.round.to_le_bytes(), node.to_le_bytes());
        Digest::of("pruw/1/commitment", [&self.instance.0[..], &round, &node, private])
    }

    fn id(&self, public: &[u8]) -> UpdateId {
        let round = self.round.to_le_bytes();
        UpdateId(Digest::of("pruw/1/update", [&self.instance.0[..], &round, public]).0)
    }

    /// Shares an update: `rows[i][j]` is value `i` of the subpacket at `indices[j]`.
    /// Returns the update's id and the message for each node.
    pub fn share(
        &self,
        indices: &[PermutedIndex],
        rows: &[Vec<u32>],
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let code = self.params.update_code();
        let noise = field::noise(code.noise_terms(), indices.len(), rng);
        let mask_data = field::noise(rows.len(), CHECKS, rng);
        let mask_noise = field::noise(code.noise_terms(), CHECKS, rng);
        let parts = (1..=self.params.nodes).map(|node| {
            let masks = code.encode(node, &mask_data, &mask_noise);
            (Salt(rng.random()), masks, code.encode(node, rows, &noise))
        });
        self.assemble(indices, parts)
    }

    /// Builds the messages from each node's salt, masks and symbols, whatever they are.
    pub fn assemble(
        &self,
        indices: &[PermutedIndex],
        parts: impl IntoIterator<Item = (Salt, Vec<u32>, Vec<u32>)>,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let lens = section_lens(self.params);
        let private_start = lens[..3].iter().sum();
        let mut public = Vec::new();
        let mut messages = Vec::new();
        for (node, (salt, masks, symbols)) in (1..).zip(parts) {
            let mut message = Vec::with_capacity(lens.iter().sum());
            message.extend(MAGIC);
            message.resize(private_start, 0);
            message.extend(salt.0);
            put_symbols(&masks, &mut message);
            put_symbols(&symbols, &mut message);
            public.extend(self.commitment(node, &message[private_start..]).0);
            messages.push(message);
        }
        public.extend(indices::pack(indices, 0..self.params.subpackets()));
        for message in &mut messages {
            message[MAGIC.len()..private_start].copy_from_slice(&public);
        }
        (self.id(&public), messages)
    }

    /// Reads and checks the message that `node` was sent.
    pub fn open(&self, node: u32, message: &[u8]) -> Result<Update, WireError> {
        let params = self.params;
        let lens = section_lens(params);
        let [magic, commitments, packed, _salt, masks, shares] = split(message, lens)?;
        if magic != MAGIC {
            return Err(WireError::BadHeader);
        }
        let indices = indices::unpack(packed, params.written as usize, 0..params.subpackets())?;
        if params.balanced && !is_balanced(params, &indices) {
            return Err(WireError::Unbalanced);
        }
        let (masks, symbols) = (symbols(masks, CHECKS)?, symbols(shares, indices.len())?);
        let (public, private) = message[MAGIC.len()..].split_at(lens[1] + lens[2]);
        let committed = Digest(array(&commitments[32 * (node as usize - 1)..][..32]));
        if committed != self.commitment(node, private) {
            return Err(WireError::BadCommitment);
        }
        // The challenge comes from the id, never from the conductor: two challenges on one mask
        // would cancel it.
        let id = self.id(public);
        let mut stream = ChaCha20Rng::from_seed(id.0);
        let checks = std::array::from_fn(|check| {
            let challenge = field::uniform(symbols.len(), &mut stream);
            Gf::add(masks[check], kernel::dot(&challenge, &symbols))
        });
        Ok(Update { id, indices, symbols, checks })
    }
}

fn is_balanced(params: &Params, indices: &[PermutedIndex]) -> bool {
    let runs = indices.chunks((params.written / params.segments) as usize);
    (0..).zip(runs).all(|(segment, run)| run.iter().all(|i| i.0 / params.segment_size == segment))
}

/// One node's part of an update.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    /// The same at every node.
    pub id: UpdateId,
    /// Where it writes, in increasing order.
    pub indices: Vec<PermutedIndex>,
    /// This node's share of each subpacket.
    pub symbols: Vec<u32>,
    /// What this node tells the conductor about it.
    pub checks: CheckValues,
}

/// One node's part of an update, in JSON. It is hashed as its binary form would be.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UpdateJson {
    /// One commitment for each node, in node order.
    pub commitments: Vec<Digest>,
    /// The permuted indices, in increasing order.
    pub indices: Vec<PermutedIndex>,
    /// This node's salt.
    pub salt: Salt,
    /// This node's share of the four masks.
    #[schema(min_items = 4, max_items = 4)]
    pub masks: Vec<u32>,
    /// This node's share of each subpacket.
    pub symbols: Vec<u32>,
}

impl UpdateJson {
    /// The binary form.
    pub fn to_bytes(&self, params: &Params) -> Result<Vec<u8>, WireError> {
        let written = params.written as usize;
        for (what, expected, found) in [
            ("commitments", params.nodes as usize, self.commitments.len()),
            ("indices", written, self.indices.len()),
            ("masks", CHECKS, self.masks.len()),
            ("symbols", written, self.symbols.len()),
        ] {
            if expected != found {
                return Err(WireError::WrongCount { what, expected, found });
            }
        }
        let increasing = self.indices.is_sorted_by(|a, b| a < b);
        if !increasing || self.indices[written - 1].0 >= params.subpackets() {
            return Err(WireError::BadIndices);
        }
        let mut message = MAGIC.to_vec();
        message.extend(self.commitments.iter().flat_map(|commitment| commitment.0));
        message.extend(indices::pack(&self.indices, 0..params.subpackets()));
        message.extend(self.salt.0);
        put_symbols(&self.masks, &mut message);
        put_symbols(&self.symbols, &mut message);
        Ok(message)
    }
}
