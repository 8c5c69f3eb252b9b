//! A node's answer to one page of a read.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{PermutedIndex, WireError, array, indices, split, symbols};
use crate::ids::Digest;

const MAGIC: &[u8; 4] = b"PRA1";
/// Magic, node, flags, version, history digest, index digest, count.
const HEAD_LENS: [usize; 7] = [4, 2, 2, 8, 32, 32, 4];
pub(super) const HEAD_LEN: usize = 84;
const HAS_INDICES: u16 = 1;
const IS_DIGEST: u16 = 2;

/// The indices that a page of a read returns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection {
    /// The indices, in increasing order.
    pub indices: Vec<PermutedIndex>,
    packed: Vec<u8>,
}

impl Selection {
    /// These increasing indices of `page`. A whole page is listed with no bytes at all.
    pub fn new(indices: Vec<PermutedIndex>, page: Range<u32>) -> Self {
        let whole = indices.len() == page.len();
        let packed = if whole { Vec::new() } else { indices::pack(&indices, page) };
        Self { indices, packed }
    }

    /// Every index of `page`.
    pub fn whole(page: Range<u32>) -> Self {
        Self { indices: page.map(PermutedIndex).collect(), packed: Vec::new() }
    }

    /// What the nodes that do not send the list send in its place.
    pub fn digest(&self) -> Digest {
        Digest::of("pruw/1/indices", [&self.packed[..]])
    }

    /// The answer of `node` up to its symbols, with or without the index list.
    pub fn preamble(&self, node: u32, head: &AnswerHead, listed: bool) -> Vec<u8> {
        let list = if listed { &self.packed[..] } else { &[] };
        let mut out = head.to_bytes(node, if listed { HAS_INDICES } else { 0 });
        out.extend(list);
        out
    }
}

/// What answers must have in common before a reader may combine them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AnswerHead {
    /// The model version.
    pub version: u64,
    /// The digest of all the rounds up to it.
    pub history: Digest,
    /// The digest of the index list.
    pub index_digest: Digest,
    /// How many indices there are.
    pub count: u32,
}

impl AnswerHead {
    fn to_bytes(self, node: u32, flags: u16) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.extend((node as u16).to_le_bytes());
        out.extend(flags.to_le_bytes());
        out.extend(self.version.to_le_bytes());
        out.extend(self.history.0);
        out.extend(self.index_digest.0);
        out.extend(self.count.to_le_bytes());
        out
    }

    /// The node, the flags, the head and what follows it.
    fn split(bytes: &[u8]) -> Result<(u32, u16, Self, &[u8]), WireError> {
        let (head, body) = bytes.split_at_checked(HEAD_LEN).ok_or(WireError::BadHeader)?;
        let [magic, node, flags, version, history, index_digest, count] = split(head, HEAD_LENS)?;
        if magic != MAGIC {
            return Err(WireError::BadHeader);
        }
        let head = Self {
            version: u64::from_le_bytes(array(version)),
            history: Digest(array(history)),
            index_digest: Digest(array(index_digest)),
            count: u32::from_le_bytes(array(count)),
        };
        Ok((u16::from_le_bytes(array(node)).into(), u16::from_le_bytes(array(flags)), head, body))
    }
}

/// An answer with a hash in place of its symbols. A reader who has decoded from other nodes knows
/// what those must be, so this checks the result as well as they would.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AnswerDigest {
    /// The node that says it answered.
    pub node: u32,
    /// What it answered about.
    pub head: AnswerHead,
    /// The hash of its symbols.
    pub digest: Digest,
}

impl AnswerDigest {
    /// For the answer of `node` with these bytes of symbols.
    pub fn new(node: u32, head: AnswerHead, symbols: &[u8]) -> Self {
        Self { node, head, digest: Digest::of("pruw/2/answer", [symbols]) }
    }

    /// The binary form.
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.head.to_bytes(self.node, IS_DIGEST), self.digest.0.to_vec()].concat()
    }

    /// `None` if the bytes are anything else, such as a whole answer.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (node, flags, head, body) = AnswerHead::split(bytes).ok()?;
        let digest = Digest(body.try_into().ok()?);
        (flags == IS_DIGEST).then_some(Self { node, head, digest })
    }
}

/// A decoded answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// The node that says it answered.
    pub node: u32,
    /// What it answered about.
    pub head: AnswerHead,
    /// The index list, if it was asked for. It matches the digest in the head.
    pub selection: Option<Selection>,
    /// One symbol for each index.
    pub symbols: Vec<u32>,
}

impl Answer {
    /// The most bytes that an answer for `page` can have.
    pub fn max_len(page: &Range<u32>) -> usize {
        HEAD_LEN + 5 * page.len() + 8
    }

    /// Reads an answer for `page`.
    pub fn decode(bytes: &[u8], page: Range<u32>) -> Result<Self, WireError> {
        let (node, flags, head, body) = AnswerHead::split(bytes)?;
        let count = head.count as usize;
        if flags > HAS_INDICES || count > page.len() {
            return Err(WireError::BadHeader);
        }
        let listed = flags == HAS_INDICES;
        let whole = count == page.len();
        let list_len =
            if listed && !whole { indices::packed_len(count, page.len() as u32) } else { 0 };
        let [packed, answers] = split(body, [list_len, 4 * count])?;
        let selection = match (listed, whole) {
            (false, _) => None,
            (true, true) => Some(Selection::whole(page)),
            (true, false) => {
                let indices = indices::unpack(packed, count, page)?;
                Some(Selection { indices, packed: packed.to_vec() })
            }
        };
        if selection.as_ref().is_some_and(|selection| selection.digest() != head.index_digest) {
            return Err(WireError::BadIndices);
        }
        Ok(Self { node, head, selection, symbols: symbols(answers, count)? })
    }
}

/// A node's answer to one page of a read, in JSON.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct AnswerJson {
    /// The node that answered, from 1.
    pub node: u32,
    /// The model version.
    pub version: u64,
    /// The digest of all the rounds up to it.
    pub history: Digest,
    /// The digest of the packed index list.
    pub index_digest: Digest,
    /// The permuted indices in increasing order, if they were asked for.
    pub indices: Option<Vec<PermutedIndex>>,
    /// One symbol for each index.
    pub symbols: Vec<u32>,
}

impl From<Answer> for AnswerJson {
    fn from(Answer { node, head, selection, symbols }: Answer) -> Self {
        let AnswerHead { version, history, index_digest, .. } = head;
        let indices = selection.map(|selection| selection.indices);
        Self { node, version, history, index_digest, indices, symbols }
    }
}
