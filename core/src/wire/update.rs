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

const MAGIC_LEN: usize = 4;

/// How many random combinations test an update. Bad shares pass each with chance 2^-31.
pub const CHECKS: usize = 4;

/// One node's masked random combinations of an update's shares.
pub type CheckValues = [u32; CHECKS];

/// How an update says where it writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// With a list of permuted indices, which every node reads.
    Listed,
    /// With shares of each index, which are opened only after the round is mixed.
    Hidden,
    /// Not at all, since it writes everywhere.
    Whole,
}

impl Form {
    fn magic(self) -> &'static [u8; MAGIC_LEN] {
        match self {
            Self::Listed => b"PRU1",
            Self::Hidden | Self::Whole => b"PRU2",
        }
    }

    /// Whether a round of such updates has a mix.
    #[doc(hidden)]
    pub fn is_mixed(self) -> bool {
        match self {
            Self::Hidden => true,
            Self::Listed | Self::Whole => false,
        }
    }

    /// How many indices an update gives in the clear.
    #[doc(hidden)]
    pub fn listed(self, params: &Params) -> usize {
        match self {
            Self::Listed => params.written as usize,
            Self::Hidden | Self::Whole => 0,
        }
    }

    /// The symbols in one node's part: its shares of the values, then those of hidden indices.
    pub fn symbols(self, params: &Params) -> usize {
        match self {
            Self::Hidden => 2 * params.written as usize,
            Self::Listed | Self::Whole => params.written as usize,
        }
    }

    /// Magic, commitments, indices, salt, masks, symbols.
    fn section_lens(self, params: &Params) -> [usize; 6] {
        let indices = indices::packed_len(self.listed(params), params.subpackets());
        [MAGIC_LEN, 32 * params.nodes as usize, indices, 32, 4 * CHECKS, 4 * self.symbols(params)]
    }

    /// The bytes of one node's part of an update.
    pub fn message_len(self, params: &Params) -> u64 {
        self.section_lens(params).iter().sum::<usize>() as u64
    }

    /// The indices that a node knows an update by, from the bytes of its list.
    pub fn indices(self, params: &Params, packed: &[u8]) -> Result<Vec<PermutedIndex>, WireError> {
        let all = 0..params.subpackets();
        match self {
            Self::Listed => indices::unpack(packed, params.written as usize, all),
            Self::Hidden => Ok(Vec::new()),
            Self::Whole => Ok(all.map(PermutedIndex).collect()),
        }
    }

    /// The bytes of the list for these increasing indices.
    pub fn pack(self, params: &Params, indices: &[PermutedIndex]) -> Vec<u8> {
        let listed = match self {
            Self::Listed => indices,
            Self::Hidden | Self::Whole => &[],
        };
        indices::pack(listed, 0..params.subpackets())
    }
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
        let round = self.round.to_le_bytes();
        let node = node.to_le_bytes();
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
        self.share_as(Form::Listed, indices, rows, rng)
    }

    /// [`Destination::share`], in any form.
    pub fn share_as(
        &self,
        form: Form,
        indices: &[PermutedIndex],
        rows: &[Vec<u32>],
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let rows = match form {
            Form::Hidden => &with_indices(rows, indices),
            Form::Listed | Form::Whole => rows,
        };
        let code = self.params.update_code();
        let noise = field::noise(code.noise_terms(), rows[0].len(), rng);
        let mask_data = field::noise(rows.len(), CHECKS, rng);
        let mask_noise = field::noise(code.noise_terms(), CHECKS, rng);
        let parts = (1..=self.params.nodes).map(|node| {
            let masks = code.encode(node, &mask_data, &mask_noise);
            (Salt(rng.random()), masks, code.encode(node, rows, &noise))
        });
        self.assemble_as(form, indices, parts)
    }

    /// Builds the messages from each node's salt, masks and symbols, whatever they are.
    pub fn assemble(
        &self,
        indices: &[PermutedIndex],
        parts: impl IntoIterator<Item = (Salt, Vec<u32>, Vec<u32>)>,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        self.assemble_as(Form::Listed, indices, parts)
    }

    /// [`Destination::assemble`], in any form.
    pub fn assemble_as(
        &self,
        form: Form,
        indices: &[PermutedIndex],
        parts: impl IntoIterator<Item = (Salt, Vec<u32>, Vec<u32>)>,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let lens = form.section_lens(self.params);
        let private_start = lens[..3].iter().sum();
        let mut public = Vec::new();
        let mut messages = Vec::new();
        for (node, (salt, masks, symbols)) in (1..).zip(parts) {
            let mut message = Vec::with_capacity(lens.iter().sum());
            message.extend(form.magic());
            message.resize(private_start, 0);
            message.extend(salt.0);
            put_symbols(&masks, &mut message);
            put_symbols(&symbols, &mut message);
            public.extend(self.commitment(node, &message[private_start..]).0);
            messages.push(message);
        }
        public.extend(form.pack(self.params, indices));
        for message in &mut messages {
            message[MAGIC_LEN..private_start].copy_from_slice(&public);
        }
        (self.id(&public), messages)
    }

    /// Reads and checks the message that `node` was sent.
    pub fn open(&self, node: u32, message: &[u8]) -> Result<Update, WireError> {
        self.open_as(Form::Listed, node, message)
    }

    /// [`Destination::open`], in any form.
    pub fn open_as(&self, form: Form, node: u32, message: &[u8]) -> Result<Update, WireError> {
        let params = self.params;
        let lens = form.section_lens(params);
        let [magic, commitments, packed, _salt, masks, shares] = split(message, lens)?;
        if magic != form.magic() {
            return Err(WireError::BadHeader);
        }
        let indices = form.indices(params, packed)?;
        if params.balanced && !is_balanced(params, &indices) {
            return Err(WireError::Unbalanced);
        }
        let masks = symbols(masks, CHECKS)?;
        let symbols = symbols(shares, form.symbols(params))?;
        let (public, private) = message[MAGIC_LEN..].split_at(lens[1] + lens[2]);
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

/// The rows of values, followed by one codeword for each index: the index, then zeros.
fn with_indices(rows: &[Vec<u32>], indices: &[PermutedIndex]) -> Vec<Vec<u32>> {
    let mut rows = rows.to_vec();
    rows[0].extend(indices.iter().map(|index| index.0));
    rows.iter_mut().for_each(|row| row.resize(2 * indices.len(), 0));
    rows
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
    /// Where it writes, in increasing order. Empty if that is hidden.
    pub indices: Vec<PermutedIndex>,
    /// This node's share of each subpacket, then of each hidden index.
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
    /// The permuted indices, in increasing order. Empty for a model with `mix`.
    pub indices: Vec<PermutedIndex>,
    /// This node's salt.
    pub salt: Salt,
    /// This node's share of the four masks.
    #[schema(min_items = 4, max_items = 4)]
    pub masks: Vec<u32>,
    /// This node's share of each subpacket, then of each index if the model mixes its rounds.
    pub symbols: Vec<u32>,
}

impl UpdateJson {
    /// The binary form.
    pub fn to_bytes(&self, params: &Params) -> Result<Vec<u8>, WireError> {
        self.to_bytes_as(Form::Listed, params)
    }

    /// [`UpdateJson::to_bytes`], in any form.
    pub fn to_bytes_as(&self, form: Form, params: &Params) -> Result<Vec<u8>, WireError> {
        for (what, expected, found) in [
            ("commitments", params.nodes as usize, self.commitments.len()),
            ("indices", form.listed(params), self.indices.len()),
            ("masks", CHECKS, self.masks.len()),
            ("symbols", form.symbols(params), self.symbols.len()),
        ] {
            if expected != found {
                return Err(WireError::WrongCount { what, expected, found });
            }
        }
        let increasing = self.indices.is_sorted_by(|a, b| a < b);
        if !increasing || self.indices.last().is_some_and(|last| last.0 >= params.subpackets()) {
            return Err(WireError::BadIndices);
        }
        let mut message = form.magic().to_vec();
        message.extend(self.commitments.iter().flat_map(|commitment| commitment.0));
        message.extend(form.pack(params, &self.indices));
        message.extend(self.salt.0);
        put_symbols(&self.masks, &mut message);
        put_symbols(&self.symbols, &mut message);
        Ok(message)
    }
}
