//! The binary formats, byte by byte as `docs/wire.md` gives them.

pub mod indices;

use crate::params::Params;

/// Why bytes are not a valid message. No variant carries any of the message's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum WireError {
    #[error("the indices are not the required number of distinct, increasing subpacket numbers")]
    BadIndices,
}

/// The bytes of one node's part of an update.
pub fn update_len(params: &Params) -> u64 {
    let (written, nodes) = (params.written as usize, params.nodes as usize);
    (4 + 32 * nodes + 32 + 16 + 4 * written + indices::packed_len(written, params.subpackets()))
        as u64
}

/// The bytes that a reader receives for one `top` read, from all nodes together.
pub fn top_read_len(params: &Params) -> u64 {
    let read = params.read as usize;
    let answer = 84 * params.pages() as usize + 4 * read;
    (params.nodes as usize * answer + indices::packed_len(read, params.subpackets())) as u64
}
