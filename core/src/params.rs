//! The public dimensions of a model, and everything that follows from them.

mod columns;
mod error;
mod guarded;
mod settings;

use std::{fmt, ops::Range, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::guarded::ROW_VALUES;
pub use self::{columns::Columns, error::ParamsError, settings::Settings};
use self::{error::within, guarded::guarded_nodes};
use crate::{code::Code, cover, field::Q};

/// The most nodes a model may have.
pub const MAX_NODES: u32 = 128;
/// The most nodes of a guarded model. Seeds and secrets grow as binomials of their number.
const MAX_GUARDED_NODES: u32 = 10;
/// The most subpackets a model may have, so that every index fits 32 bits.
pub const MAX_SUBPACKETS: u64 = 1 << 31;
/// The longest column of a matrix; a square of this side is already 64 GiB.
pub const MAX_COLUMN: u32 = 1 << 17;
/// The most updates a round may hold.
pub const MAX_UPDATES: u32 = 20_000;
/// Shares, counts and matrices travel and rest in chunks of at most this many symbols.
pub const CHUNK_SYMBOLS: usize = 1 << 18;
/// One page of a read covers this many permuted indices.
pub const PAGE_SUBPACKETS: u32 = 1 << 22;
/// The scale of a tensor with the default range.
pub const DEFAULT_SCALE_BITS: i32 = 21;

/// How positions are hidden from the nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// A permutation within each segment, reversed by noisy matrices.
    #[default]
    Case1,
    /// Permutations within and across segments, reversed by noisy matrices.
    Case2,
    /// Shares kept in permuted order under one permutation, with no matrices.
    Direct,
}

impl Scheme {
    /// Every scheme.
    pub const ALL: [Self; 3] = [Self::Case1, Self::Case2, Self::Direct];

    /// The number of noisy matrix layers.
    pub fn layers(self) -> u32 {
        match self {
            Self::Direct => 0,
            Self::Case1 => 1,
            Self::Case2 => 2,
        }
    }

    /// The answers needed to decode a read.
    pub fn quorum(self, subpacket_size: u32, collusion: u32) -> u64 {
        let dimension = u64::from(subpacket_size) + u64::from(collusion);
        dimension + 2 * u64::from(self.layers()) * dimension.saturating_sub(1)
    }

    /// The largest subpacket size whose quorum leaves `spare` of `nodes` over.
    pub fn subpacket_size(
        self,
        nodes: u32,
        collusion: u32,
        spare: u32,
    ) -> Result<u32, ParamsError> {
        within("the number of nodes", nodes.into(), 1, MAX_NODES.into())?;
        within("collusion", collusion.into(), 1, MAX_NODES.into())?;
        let needed = |size| self.quorum(size, collusion) + u64::from(spare);
        (1..=nodes).rev().find(|&size| needed(size) <= nodes.into()).ok_or(
            ParamsError::TooFewNodes { scheme: self, nodes, needed: needed(1), collusion, spare },
        )
    }

    /// The largest subpacket size at which `nodes` can do what `settings` ask.
    pub fn subpacket_size_for(self, nodes: u32, settings: &Settings) -> Result<u32, ParamsError> {
        let Settings { collusion, spare, .. } = *settings;
        if settings.guarded {
            if self != Self::Direct {
                return Err(ParamsError::GuardedIsDirect);
            }
            // The checks need redundancy, so more nodes do not buy longer subpackets.
            return guarded_nodes(nodes, collusion, spare, settings.write_rate < 1.0).map(|()| 1);
        }
        let largest = self.subpacket_size(nodes, collusion, spare);
        let is_sized = matches!(largest, Ok(_) | Err(ParamsError::TooFewNodes { .. }));
        // An update that writes everything has nothing to mix.
        if !settings.mix || settings.write_rate >= 1.0 || !is_sized {
            return largest;
        }
        let needed = |size| {
            let mixers = u64::from(cover::nodes_needed(size, collusion));
            mixers.max(self.quorum(size, collusion)) + u64::from(spare)
        };
        let fitting = (1..=largest.unwrap_or(0)).rev().find(|&size| needed(size) <= nodes.into());
        fitting.ok_or_else(|| {
            let needed = needed(1).max(2 * u64::from(spare) + 1);
            ParamsError::TooFewToMix { scheme: self, nodes, needed, collusion, spare }
        })
    }

    /// The name used on the command line and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Case1 => "case1",
            Self::Case2 => "case2",
            Self::Direct => "direct",
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Scheme {
    type Err = ParamsError;

    fn from_str(text: &str) -> Result<Self, ParamsError> {
        let found = Self::ALL.into_iter().find(|scheme| scheme.name() == text);
        found.ok_or_else(|| ParamsError::UnknownScheme(text.to_owned()))
    }
}

/// The dimensions of a model. Nodes know all of them.
///
/// Call [`Params::validate`] on any value that came from outside before using its other methods.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Params {
    /// How positions are hidden.
    pub scheme: Scheme,
    /// How many nodes hold the model (N).
    pub nodes: u32,
    /// How many nodes may collude (T).
    pub collusion: u32,
    /// Parameters in a subpacket (l).
    pub subpacket_size: u32,
    /// Segments (B); always 1 for `direct`.
    pub segments: u32,
    /// Subpackets in a segment (m). The model has `segments * segment_size` subpackets (P).
    pub segment_size: u32,
    /// Subpackets in every update (k).
    pub written: u32,
    /// Subpackets in a `top` read.
    pub read: u32,
    /// The fewest updates that a round may add up.
    pub min_updates: u32,
    /// Whether every update has `written / segments` subpackets in each segment.
    pub balanced: bool,
}

impl Params {
    /// Derives the dimensions of a model of `parameters` values, padded to equal segments.
    pub fn new(
        scheme: Scheme,
        parameters: u64,
        nodes: u32,
        segments: u32,
        settings: &Settings,
    ) -> Result<Self, ParamsError> {
        let Settings { write_rate, read_rate, collusion, spare, min_updates, balanced, .. } =
            *settings;
        let subpacket_size = scheme.subpacket_size_for(nodes, settings)?;
        let most = (nodes - 1) / 2;
        if spare > most {
            return Err(ParamsError::TooManySpares { nodes, spare, most });
        }
        let capacity = MAX_SUBPACKETS * u64::from(subpacket_size);
        within("the number of trained parameters", parameters, 1, capacity)?;
        // A guarded model is stored value by value, and written in whole rows.
        let row = if settings.guarded { ROW_VALUES } else { 1 };
        let filled = parameters.div_ceil(subpacket_size.into()).next_multiple_of(row.into());
        within("the number of segments", segments.into(), 1, filled)?;
        let segment_size = filled.div_ceil(segments.into());
        let subpackets = segment_size * u64::from(segments);
        within("the number of subpackets", subpackets, 1, MAX_SUBPACKETS)?;
        let share = |what, value: f64, of: u64| {
            if value > 0.0 && value <= 1.0 {
                Ok(((of as f64 * value).round() as u32).max(1))
            } else {
                Err(ParamsError::BadRate { what, value })
            }
        };
        let balanced = balanced && !settings.guarded;
        let written = if balanced {
            segments * share("write rate", write_rate, segment_size)?
        } else {
            row * share("write rate", write_rate, subpackets / u64::from(row))?
        };
        let read = share("read rate", read_rate, subpackets)?;
        let params = Self {
            scheme,
            nodes,
            collusion,
            subpacket_size,
            segments,
            segment_size: segment_size as u32,
            written,
            // A guarded model has no `top` reads.
            read: if settings.guarded { 1 } else { read },
            min_updates,
            balanced,
        };
        params.validate()?;
        if (settings.mix || settings.guarded) && params.written < params.subpackets() {
            params.check_mixable()?;
        }
        Ok(params)
    }

    /// Checks that there are enough nodes for the groups of a mix, and that an index fits a symbol.
    pub(crate) fn check_mixable(&self) -> Result<(), ParamsError> {
        let Self { scheme, nodes, collusion, .. } = *self;
        let needed = cover::nodes_needed(self.subpacket_size, collusion).into();
        if needed > u64::from(nodes) {
            return Err(ParamsError::TooFewToMix { scheme, nodes, needed, collusion, spare: 0 });
        }
        within("the number of subpackets", self.subpackets().into(), 1, u64::from(Q) - 1)
    }

    /// Checks every bound that the other methods rely on.
    pub fn validate(&self) -> Result<(), ParamsError> {
        let largest = self.scheme.subpacket_size(self.nodes, self.collusion, 0)?;
        within("the subpacket size", self.subpacket_size.into(), 1, largest.into())?;
        let subpackets = u64::from(self.segments) * u64::from(self.segment_size);
        within("the number of subpackets", subpackets, 1, MAX_SUBPACKETS)?;
        within("the subpackets in an update", self.written.into(), 1, subpackets)?;
        within("the subpackets in a top read", self.read.into(), 1, subpackets)?;
        within("min-updates", self.min_updates.into(), 1, MAX_UPDATES.into())?;
        if self.scheme == Scheme::Direct && self.segments != 1 {
            return Err(ParamsError::DirectHasNoSegments);
        }
        if self.scheme != Scheme::Direct {
            within("the subpackets in a segment", self.segment_size.into(), 1, MAX_COLUMN.into())?;
        }
        if self.scheme == Scheme::Case2 {
            within("the number of segments in case2", self.segments.into(), 1, MAX_COLUMN.into())?;
        }
        if self.balanced && !self.written.is_multiple_of(self.segments) {
            return Err(ParamsError::Unbalanced);
        }
        Ok(())
    }

    /// Subpackets in the padded model.
    pub fn subpackets(&self) -> u32 {
        self.segments * self.segment_size
    }

    /// The code of an update's shares.
    pub fn update_code(&self) -> Code {
        Code::new(self.subpacket_size, self.collusion)
    }

    /// The code of the stored shares.
    pub fn storage_code(&self) -> Code {
        self.code_after(self.scheme.layers())
    }

    /// The code of a read's answers.
    pub fn answer_code(&self) -> Code {
        self.code_after(2 * self.scheme.layers())
    }

    /// Each product with a noisy matrix raises the degree of the noise by the same amount.
    fn code_after(&self, products: u32) -> Code {
        let growth = self.subpacket_size + self.collusion - 1;
        Code::new(self.subpacket_size, self.collusion + products * growth)
    }

    /// Answers needed to decode a read.
    pub fn quorum(&self) -> u32 {
        self.answer_code().dimension() as u32
    }

    /// More than half of the nodes.
    pub fn majority(&self) -> u32 {
        self.nodes / 2 + 1
    }

    /// Nodes needed to stage an update and to decide a round.
    pub fn write_quorum(&self) -> u32 {
        self.quorum().max(self.majority())
    }

    /// Current nodes needed to rebuild the others.
    pub fn repair_quorum(&self) -> u32 {
        (self.storage_code().dimension() as u32).max(self.majority())
    }

    /// Nodes that may be down while pushes, commits and reads go on.
    pub fn spare(&self) -> u32 {
        self.nodes - self.write_quorum()
    }

    /// Symbols in one node's noisy matrices.
    pub fn matrix_symbols(&self) -> u64 {
        let within = self.within();
        let across = self.across();
        within.symbols() + across.symbols()
    }

    /// Bytes of shares and matrices on one node.
    pub fn node_bytes(&self) -> u64 {
        4 * (u64::from(self.subpackets()) + self.matrix_symbols())
    }

    /// The within-segment matrices, side by side: column `segment * m + permuted offset`.
    pub fn within(&self) -> Columns {
        let count = if self.scheme == Scheme::Direct { 0 } else { self.subpackets() };
        Columns { count: count as usize, height: self.segment_size as usize, first_chunk: 0 }
    }

    /// The across-segment matrix, whose chunks are numbered after the within-segment ones.
    pub fn across(&self) -> Columns {
        let height = self.segments as usize;
        let count = if self.scheme == Scheme::Case2 { height } else { 0 };
        Columns { count, height, first_chunk: self.within().chunks().end }
    }

    /// Chunks in one node's matrices.
    pub fn matrix_chunks(&self) -> u32 {
        self.across().chunks().end
    }

    /// The matrix that a chunk belongs to, if there is such a chunk.
    pub fn matrix_of(&self, chunk: u32) -> Option<Columns> {
        [self.within(), self.across()].into_iter().find(|matrix| matrix.chunks().contains(&chunk))
    }

    /// The shares (and the counts), as a matrix of one row.
    pub fn shares(&self) -> Columns {
        Columns { count: self.subpackets() as usize, height: 1, first_chunk: 0 }
    }

    /// Pages in a read.
    pub fn pages(&self) -> u32 {
        self.subpackets().div_ceil(PAGE_SUBPACKETS)
    }

    /// The permuted indices that page `page` of a read covers.
    pub fn page(&self, page: u32) -> Range<u32> {
        let start = page * PAGE_SUBPACKETS;
        start..self.subpackets().min(start + PAGE_SUBPACKETS)
    }
}
