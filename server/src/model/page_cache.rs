//! The pages of one version's reads that have been computed.

use std::sync::Arc;

use bytes::Bytes;
use pruw_core::{api::Read, wire::AnswerHead};
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};

/// The most memory for the computed pages of one version.
const CACHE_BYTES: u64 = 64 << 20;

/// What names a computed page within its version: the read, the page, and whether it is a sketch.
pub(super) type PageKey = (Read, u32, bool);

/// One page of a read, ready to send.
pub(crate) struct Page {
    pub head: AnswerHead,
    /// The answer up to its symbols: without the index list, and with it.
    pub preambles: [Bytes; 2],
    pub symbols: Bytes,
    /// The answer with a hash for its symbols, if the model has more nodes than a read needs.
    pub digest: Option<Bytes>,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<PageKey, Arc<Page>> for ByBytes {
    fn weight(&self, _: &PageKey, page: &Arc<Page>) -> u64 {
        (page.preambles[1].len() + page.symbols.len()) as u64
    }
}

pub(super) struct PageCache(Cache<PageKey, Arc<Page>, ByBytes>);

impl Default for PageCache {
    fn default() -> Self {
        let mut options = OptionsBuilder::new();
        let options =
            options.shards(1).weight_capacity(CACHE_BYTES).estimated_items_capacity(16).build();
        let options = options.expect("both capacities are set");
        Self(Cache::with_options(
            options,
            ByBytes,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        ))
    }
}

impl PageCache {
    pub fn get(&self, key: &PageKey) -> Option<Arc<Page>> {
        self.0.get(key)
    }

    /// Of callers who lack a page at once, one computes it and the others wait.
    pub fn get_or_compute<E>(
        &self,
        key: &PageKey,
        compute: impl FnOnce() -> Result<Arc<Page>, E>,
    ) -> Result<Arc<Page>, E> {
        self.0.get_or_insert_with(key, compute)
    }
}
