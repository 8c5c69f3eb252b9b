//! How much of a node's disk a model takes while it is trained.
//!
//! This is an estimate from above, which `faults::growth` compares with real nodes. It leaves out the
//! history, which grows by an id and a name for each update.

use crate::{params::Params, wire::indices};

/// What sled's log takes however little it holds.
const LOG_BYTES: u64 = 15_000_000;
/// sled's log has gaps, up to about as much as it holds.
const LOG_FACTOR: u64 = 2;
/// A share and a count.
const IMAGE_BYTES_PER_SUBPACKET: u64 = 6;
/// The new image is written beside the old one, and sled frees the one before only then.
const IMAGES: u64 = 3;
/// The most sums that are newer than the image, and so stay whatever the operator sets.
const JOURNAL_ROUNDS: u64 = 18;
/// A symbol and an index, as they were sent and again as they were mixed.
const UPDATE_BYTES_PER_SUBPACKET: u64 = 16;
/// An update's header, and the part of a disk block that its file leaves empty.
const UPDATE_OVERHEAD_BYTES: u64 = 4096;
/// Updates stay until the round after theirs is applied.
const ROUNDS_OF_UPDATES: u64 = 2;

/// How many rounds a node keeps so that they can be undone.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// Its `kept_rounds`.
    pub rounds: u32,
    /// Its `max_kept_mib`.
    pub mib: u32,
}

impl Retention {
    /// Unless its operator sets another.
    pub const DEFAULT: Self = Self { rounds: 100, mib: 16_384 };
}

/// The bytes on one node, if every round has so many `updates`.
pub fn training_bytes(params: &Params, updates: u32, retention: Retention) -> u64 {
    let update = UPDATE_BYTES_PER_SUBPACKET * u64::from(params.written) + UPDATE_OVERHEAD_BYTES;
    let staged = ROUNDS_OF_UPDATES * u64::from(updates) * update;
    sled_bytes(params) + staged + sums_bytes(params, updates, retention)
}

fn sled_bytes(params: &Params) -> u64 {
    let images = IMAGES * IMAGE_BYTES_PER_SUBPACKET * u64::from(params.subpackets());
    LOG_BYTES + LOG_FACTOR * (images + 4 * params.matrix_symbols())
}

fn sums_bytes(params: &Params, updates: u32, retention: Retention) -> u64 {
    let subpackets = u64::from(params.subpackets());
    let entries = (u64::from(updates) * u64::from(params.written)).clamp(1, subpackets);
    let packed = indices::packed_len(entries as usize, params.subpackets()) as u64;
    let sum = IMAGE_BYTES_PER_SUBPACKET * entries + packed;
    let kept = sum.saturating_mul(retention.rounds.into()).min(u64::from(retention.mib) << 20);
    // A new image is due once the journal is as large as one, and is of the round before the last.
    let journal = sum * (subpackets.div_ceil(entries) + 2).min(JOURNAL_ROUNDS);
    // The oldest sum goes only after the newest has come.
    (kept + sum).max(journal)
}
