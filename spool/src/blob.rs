//! Finished bytes, which can be cut, joined and shared without being copied.

use std::{borrow::Cow, collections::VecDeque, io, ops::Range, sync::Arc};

use bytes::Bytes;
use pruw_core::{
    guarded::paged::{Fault, Source, pieces},
    wire::{self, WireError},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::Unnamed;

#[derive(Clone)]
enum Piece {
    Memory(Bytes),
    File(Arc<Unnamed>, Range<usize>),
}

impl Piece {
    fn size(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File(_, range) => range.len(),
        }
    }

    fn slice(&self, part: Range<usize>) -> Self {
        match self {
            Self::Memory(bytes) => Self::Memory(bytes.slice(part)),
            Self::File(file, own) => {
                Self::File(file.clone(), own.start + part.start..own.start + part.end)
            }
        }
    }

    fn load(self) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes),
            Self::File(file, range) => file.read(range).map(Bytes::from),
        }
    }
}

/// Bytes in memory, in temporary files, or partly in each.
#[derive(Clone, Default)]
pub struct Blob {
    /// None is empty.
    pieces: VecDeque<Piece>,
    size: usize,
}

impl Blob {
    pub(crate) fn of_file(file: Unnamed, size: usize) -> Self {
        Self::of([Piece::File(Arc::new(file), 0..size)])
    }

    fn of(pieces: impl IntoIterator<Item = Piece>) -> Self {
        let pieces = VecDeque::from_iter(pieces.into_iter().filter(|piece| piece.size() > 0));
        Self { size: pieces.iter().map(Piece::size).sum(), pieces }
    }

    /// `parts`, end to end.
    pub fn joined(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::of(parts.into_iter().flat_map(|part| part.pieces))
    }

    /// Its bytes in `range`, as far as it has them.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let mut parts = Vec::new();
        let mut start = 0;
        for piece in &self.pieces {
            let end = start + piece.size();
            let (from, to) = (range.start.max(start), range.end.min(end));
            if from < to {
                parts.push(piece.slice(from - start..to - start));
            }
            start = end;
        }
        Self::of(parts)
    }

    /// Its bytes from `start` on.
    pub fn after(&self, start: usize) -> Self {
        self.slice(start..self.size)
    }

    /// Parts of `size` bytes, of which the last may be shorter.
    pub fn chunks(&self, size: usize) -> impl Iterator<Item = Self> {
        pieces(0..self.size, size).map(|range| self.slice(range))
    }

    /// Whether reading it would wait for a disk.
    pub fn is_on_disk(&self) -> bool {
        self.pieces.iter().any(|piece| matches!(piece, Piece::File(..)))
    }

    /// Takes up to `most` bytes off its start. `None` once it is empty.
    pub fn take(&mut self, most: usize) -> Option<io::Result<Bytes>> {
        let first = self.pieces.pop_front()?;
        let taken = most.min(first.size());
        if taken < first.size() {
            self.pieces.push_front(first.slice(taken..first.size()));
        }
        self.size -= taken;
        Some(first.slice(0..taken).load())
    }

    /// All of it, in memory.
    pub fn load(&self) -> io::Result<Bytes> {
        if let (1, Some(only)) = (self.pieces.len(), self.pieces.front()) {
            return only.clone().load();
        }
        let mut bytes = Vec::with_capacity(self.size);
        for piece in &self.pieces {
            bytes.extend_from_slice(&piece.clone().load()?);
        }
        Ok(bytes.into())
    }

    /// A [frame](wire::frame) with this as its content.
    pub fn framed(self, head: &impl Serialize) -> Self {
        Self::joined([wire::frame(head, &[]).into(), self])
    }

    /// The head and the content of this frame. The head is read into memory, if it has at most
    /// `most_head_bytes`.
    pub fn unframe<T: DeserializeOwned>(&self, most_head_bytes: usize) -> Result<(T, Self), Fault> {
        let start = self.slice(0..4).load()?;
        let len = u32::from_le_bytes(*start.first_chunk().ok_or(WireError::BadHeader)?) as usize;
        if len > most_head_bytes.min(self.size - 4) {
            return Err(WireError::BadHeader.into());
        }
        let head = serde_json::from_slice(&self.slice(4..4 + len).load()?);
        Ok((head.or(Err(WireError::BadHeader))?, self.after(4 + len)))
    }
}

impl From<Bytes> for Blob {
    fn from(bytes: Bytes) -> Self {
        Self::of([Piece::Memory(bytes)])
    }
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl Source for Blob {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        match self.pieces.front() {
            Some(Piece::Memory(first)) if range.end <= first.len() => Ok(first[range].into()),
            _ => Ok(Vec::from(self.slice(range).load()?).into()),
        }
    }
}
