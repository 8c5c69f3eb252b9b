//! The node's matrices: on disk in chunks, with a bounded cache that all models share.

use std::sync::Arc;

use pruw_core::{
    Params,
    api::{Part, Problem},
    transform::Matrices,
    wire,
};
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};

use crate::{
    records::chunk_key,
    store::{Store, damaged},
};

/// A store's generation and a chunk's number.
type ChunkId = (u64, u32);
type Chunk = Arc<Vec<u32>>;

#[derive(Clone)]
struct ByBytes;

impl Weighter<ChunkId, Chunk> for ByBytes {
    fn weight(&self, _: &ChunkId, chunk: &Chunk) -> u64 {
        4 * chunk.len() as u64
    }
}

/// Every pass scans the chunks in order, which would make a plain LRU cache miss every time.
/// This one keeps a fixed part of the scan.
pub(crate) struct MatrixCache(Cache<ChunkId, Chunk, ByBytes>);

impl MatrixCache {
    pub fn new(bytes: u64) -> Self {
        let mut options = OptionsBuilder::new();
        options
            .shards(1)
            .weight_capacity(bytes)
            .estimated_items_capacity((bytes >> 20) as usize + 1);
        let options = options.build().expect("both capacities are set");
        Self(Cache::with_options(
            options,
            ByBytes,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        ))
    }

    pub fn resize(&self, bytes: u64) {
        self.0.set_capacity(bytes);
    }

    pub fn insert(&self, generation: u64, chunk: u32, symbols: Vec<u32>) {
        self.0.insert((generation, chunk), Arc::new(symbols));
    }

    pub fn forget(&self, generation: u64) {
        self.0.retain(|id, _| id.0 != generation);
    }

    pub fn bytes(&self) -> u64 {
        self.0.weight()
    }
}

/// The matrices of one store.
pub(crate) struct StoredMatrices<'a> {
    pub params: &'a Params,
    pub generation: u64,
    pub store: &'a Store,
    pub cache: &'a MatrixCache,
}

impl Matrices for StoredMatrices<'_> {
    type Error = Problem;

    fn chunk(&self, chunk: u32) -> Result<Chunk, Problem> {
        self.cache.0.get_or_insert_with(&(self.generation, chunk), || {
            let bytes = self.store.need_bytes(chunk_key(Part::Matrices, 0, chunk))?;
            let len = Part::Matrices.chunk_bytes(self.params, chunk).unwrap_or(0) / 4;
            wire::symbols(&bytes, len).map(Arc::new).map_err(damaged)
        })
    }
}
