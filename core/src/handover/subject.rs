//! The things that can be handed over, and their sizes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    code::Code,
    ids::{Digest, UpdateId},
    params::{CHUNK_SYMBOLS, Params},
    rules::Rules,
    wire::{CHECKS, Form},
};

/// Room for an update's terms and for the name on its key, whose length must not show.
pub const LABEL_BYTES: usize = 98;

/// Codewords of which every node has a share, or should have. The fields fix their value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Subject {
    /// An update in the open round: its symbols, its check values, and its proof's evidence.
    Update {
        /// The round.
        round: u64,
        /// The update.
        id: UpdateId,
    },
    /// What a closed round added at each index that it wrote.
    Sum {
        /// The round.
        round: u64,
        /// The history digest after it.
        history: Digest,
        /// How many updates it included; 2^32 - 1 for a rollback.
        updates: u32,
    },
    /// The shares of a whole version.
    Storage {
        /// The version.
        version: u64,
        /// Its history digest.
        history: Digest,
    },
    /// The rows of a mix, as one group left them.
    Rows {
        /// The round.
        round: u64,
        /// The attempt's id.
        attempt: Digest,
        /// The group's number, from 0.
        step: u32,
        /// How many updates the attempt mixes.
        updates: u32,
    },
}

/// The size of a subject, which follows from public numbers alone.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Shape {
    /// The code of its symbols.
    pub code: Code,
    /// How many symbols it has.
    pub len: usize,
    /// The bytes of notes that go with each symbol.
    pub note_bytes: usize,
    /// How many nodes the model has.
    pub nodes: u32,
}

impl Shape {
    /// How many pages it travels in.
    pub fn pages(&self) -> u32 {
        self.len.div_ceil(CHUNK_SYMBOLS) as u32
    }
}

impl Subject {
    /// Its size in a model with these dimensions and rules.
    pub fn shape(&self, params: &Params, rules: Rules) -> Shape {
        let form = rules.form(params);
        let written = params.written as usize;
        let subpackets = params.subpackets() as usize;
        let (code, len, note_bytes) = match *self {
            Self::Update { .. } => {
                let index_bytes = match form {
                    Form::Listed => 4,
                    Form::Hidden | Form::Whole => 0,
                };
                let len = form.symbols(params) + CHECKS + rules.evidence_len();
                (params.update_code(), len, index_bytes)
            }
            // Padded to the most that it can be: its true length would tell the conductor how
            // much the updates overlap. A note is an index and a count.
            Self::Sum { updates, .. } => {
                (params.update_code(), subpackets.min(updates as usize * written), 6)
            }
            Self::Storage { .. } => (params.storage_code(), subpackets, 2),
            Self::Rows { updates, .. } => (params.update_code(), 2 * updates as usize * written, 0),
        };
        Shape { code, len, note_bytes, nodes: params.nodes }
    }

    /// The version that it is part of, or would be.
    pub fn version(&self) -> u64 {
        match *self {
            Self::Update { round, .. } | Self::Sum { round, .. } | Self::Rows { round, .. } => {
                round
            }
            Self::Storage { version, .. } => version,
        }
    }

    pub(super) fn digest(&self) -> Digest {
        let (kind, number, hash, step, updates) = match *self {
            Self::Update { round, id } => (1u32, round, id.0, 0, 0),
            Self::Sum { round, history, updates } => (2, round, history.0, 0, updates),
            Self::Storage { version, history } => (3, version, history.0, 0, 0),
            Self::Rows { round, attempt, step, updates } => (4, round, attempt.0, step, updates),
        };
        let small = [kind, step, updates].map(u32::to_le_bytes);
        Digest::of("pruw/2/subject", [small.as_flattened(), &number.to_le_bytes(), &hash])
    }
}
