//! The binary formats, byte by byte as `docs/develop/wire.md` gives them. All numbers are little-endian.

mod answer;
pub mod indices;
mod proof;
mod update;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use utoipa::ToSchema;

pub use self::{
    answer::{Answer, AnswerDigest, AnswerHead, AnswerJson, Selection},
    proof::proof_len,
    update::{CHECKS, CheckValues, Destination, Form, Update, UpdateJson},
};
use crate::{field::Q, params::Params};

/// The media type of every binary body.
pub const BINARY: &str = "application/octet-stream";

/// The place that nodes know a subpacket by.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
pub struct PermutedIndex(pub u32);

/// Why bytes are not a valid message. No variant carries any of the message's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum WireError {
    #[error("the message has {found} bytes where {expected} are expected")]
    WrongLength { expected: u64, found: u64 },
    #[error("the message has {found} {what} where {expected} are expected")]
    WrongCount { what: &'static str, expected: usize, found: usize },
    #[error("the message does not start with the header of this format")]
    BadHeader,
    #[error("the indices are not the required number of distinct, increasing subpacket numbers")]
    BadIndices,
    #[error("this model takes the same number of subpackets from every segment")]
    Unbalanced,
    #[error("a symbol is not below 2^31 - 1")]
    BadSymbol,
    #[error("the shares do not match this node's commitment for this model and round")]
    BadCommitment,
    #[error("this model has a max-norm, and takes an update only in binary form with its proof")]
    NoProof,
}

/// The bytes of one node's part of an update that lists its indices.
pub fn update_len(params: &Params) -> u64 {
    Form::Listed.message_len(params)
}

/// A JSON head with binary content after it: the head's length (4 bytes), the head, the content.
pub fn frame(head: &impl Serialize, content: &[u8]) -> Vec<u8> {
    let head = serde_json::to_vec(head).expect("messages are plain data");
    [&(head.len() as u32).to_le_bytes()[..], &head, content].concat()
}

/// The head and the content of a [`frame`].
pub fn unframe<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), WireError> {
    let (len, rest) = bytes.split_first_chunk().ok_or(WireError::BadHeader)?;
    let parts = rest.split_at_checked(u32::from_le_bytes(*len) as usize);
    let (head, content) = parts.ok_or(WireError::BadHeader)?;
    Ok((serde_json::from_slice(head).or(Err(WireError::BadHeader))?, content))
}

/// The bytes that a reader receives for one `top` read, from all nodes together.
pub fn top_read_len(params: &Params) -> u64 {
    let read = params.read as usize;
    let pages = params.pages() as usize;
    let answer = answer::HEAD_LEN * pages + 4 * read;
    // The nodes that decoding does not need send a digest.
    let digests = (params.nodes - params.quorum()) as usize * (answer::HEAD_LEN + 32) * pages;
    let whole = params.read == params.subpackets();
    let list = if whole { 0 } else { indices::packed_len(read, params.subpackets()) };
    (params.quorum() as usize * answer + digests + list) as u64
}

/// Appends symbols, four bytes each.
pub fn put_symbols(symbols: &[u32], out: &mut Vec<u8>) {
    if cfg!(target_endian = "little") {
        out.extend_from_slice(bytemuck::cast_slice(symbols));
    } else {
        out.extend(symbols.iter().flat_map(|symbol| symbol.to_le_bytes()));
    }
}

/// Symbols as bytes, four each.
pub fn symbol_bytes(symbols: &[u32]) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_symbols(symbols, &mut bytes);
    bytes
}

/// Reads exactly `count` symbols.
pub fn symbols(bytes: &[u8], count: usize) -> Result<Vec<u32>, WireError> {
    expect_len(bytes, 4 * count)?;
    let symbols: Vec<u32> = bytes.as_chunks().0.iter().map(|&b| u32::from_le_bytes(b)).collect();
    // A word that is Q or more has its top bit set, or its successor has. This needs no comparison,
    // which not every vector unit has.
    let bits = symbols.iter().fold(0, |bits, &symbol| bits | symbol | symbol.wrapping_add(1));
    if bits <= Q { Ok(symbols) } else { Err(WireError::BadSymbol) }
}

/// Counts as bytes, two each.
pub fn count_bytes(counts: &[u16]) -> Vec<u8> {
    counts.iter().flat_map(|count| count.to_le_bytes()).collect()
}

/// Reads exactly `len` counts.
pub fn counts(bytes: &[u8], len: usize) -> Result<Vec<u16>, WireError> {
    expect_len(bytes, 2 * len)?;
    Ok(bytes.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair)).collect())
}

pub(crate) fn expect_len(bytes: &[u8], expected: usize) -> Result<(), WireError> {
    if bytes.len() == expected {
        return Ok(());
    }
    Err(WireError::WrongLength { expected: expected as u64, found: bytes.len() as u64 })
}

/// Cuts `bytes` into sections of these lengths, which must use all of them.
fn split<const N: usize>(mut bytes: &[u8], lens: [usize; N]) -> Result<[&[u8]; N], WireError> {
    expect_len(bytes, lens.iter().sum())?;
    Ok(lens.map(|len| bytes.split_off(..len).expect("the lengths add up")))
}

fn array<const N: usize>(section: &[u8]) -> [u8; N] {
    section.try_into().expect("the section was cut to this length")
}
