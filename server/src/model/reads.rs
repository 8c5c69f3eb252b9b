//! Answering reads. Each page is computed once a version, however many trainers ask.

use std::sync::Arc;

use bytes::Bytes;
use pruw_core::{
    Params,
    api::{ErrorCode, Part, Problem, Read},
    ids::Digest,
    sketch,
    sum::take_set_bits,
    transform,
    wire::{self, AnswerDigest, AnswerHead, PermutedIndex, Selection},
};

use super::{
    Model,
    page_cache::{Page, PageKey},
    snapshot::Snapshot,
};
use crate::records::chunk_key;

#[derive(Clone, Copy)]
pub(crate) struct ReadRequest {
    pub read: Read,
    /// The history digest that the reader holds for the version in [`Read::Changes`].
    pub since_history: Option<Digest>,
    /// The history digest of the last version that the reader took any values from.
    pub seen_history: Option<Digest>,
    /// The current version if `None`.
    pub version: Option<u64>,
    pub page: u32,
    /// Whether a full read gives only its [sketch].
    pub is_sketch: bool,
}

impl ReadRequest {
    fn key(&self) -> PageKey {
        (self.read, self.page, self.is_sketch)
    }
}

/// The bytes in a chunk that must exist.
pub(crate) fn chunk_bytes(params: &Params, part: Part, chunk: u32) -> Result<usize, Problem> {
    let absent =
        || ErrorCode::NotFound.because(format!("the {part} have {} chunks", part.chunks(params)));
    part.chunk_bytes(params, chunk).ok_or_else(absent)
}

fn pruned(since: u64) -> Problem {
    ErrorCode::HistoryPruned
        .because(format!("the changes since version {since} are not kept: do a full read"))
}

impl Model {
    pub(super) fn snapshot(&self, version: Option<u64>) -> Result<Arc<Snapshot>, Problem> {
        let view = self.view.lock();
        let mut held = std::iter::once(&view.current).chain(&view.previous);
        let found =
            held.find(|snapshot| version.is_none_or(|version| version == snapshot.point.version));
        found.cloned().ok_or_else(|| {
            let current = view.current.point.version;
            ErrorCode::VersionUnavailable.because(format!("this node is at version {current}"))
        })
    }

    fn snapshot_for(&self, request: &ReadRequest) -> Result<Arc<Snapshot>, Problem> {
        let pages = self.spec.params.pages();
        if request.page >= pages {
            return Err(
                ErrorCode::NotFound.because(format!("pages count from 0, and a read has {pages}"))
            );
        }
        let snapshot = self.snapshot(request.version)?;
        let known = || snapshot.changes.iter().map(|change| change.from).chain([snapshot.point]);
        if request.seen_history.is_some_and(|seen| known().all(|point| point.history != seen)) {
            let detail = "the version that was last read is too old, or was lost in a restore: do a full read";
            return Err(ErrorCode::HistoryPruned.because(detail));
        }
        // A `top` read follows the model by one round. After more, or after a rollback, it would
        // leave most of what has changed in the reader's copy.
        let last = snapshot.changes.back().filter(|_| !snapshot.is_rollback);
        let can_follow = |seen| {
            seen == snapshot.point.history || last.is_some_and(|last| seen == last.from.history)
        };
        if request.read == Read::Top && !request.seen_history.is_none_or(can_follow) {
            let detail = "a top read cannot bring that version up to date: read exactly";
            return Err(ErrorCode::HistoryPruned.because(detail));
        }
        let Read::Changes(since) = request.read else { return Ok(snapshot) };
        if since > snapshot.point.version {
            let detail =
                format!("this node is at version {}, before {since}", snapshot.point.version);
            return Err(ErrorCode::VersionUnavailable.because(detail));
        }
        let start = known().find(|point| point.version == since);
        let usable = start
            .is_some_and(|start| request.since_history.is_none_or(|held| held == start.history));
        if usable { Ok(snapshot) } else { Err(pruned(since)) }
    }

    /// The page, if it is computed already. This never blocks.
    pub fn cached(&self, request: &ReadRequest) -> Result<Option<Arc<Page>>, Problem> {
        Ok(self.snapshot_for(request)?.pages.get(&request.key()))
    }

    pub fn read(&self, request: &ReadRequest) -> Result<Arc<Page>, Problem> {
        let snapshot = self.snapshot_for(request)?;
        snapshot.pages.get_or_compute(&request.key(), || {
            let params = &self.spec.params;
            let matrices = self.matrices();
            let mut selection = self.select(&snapshot, request.read, request.page)?;
            let mut symbols = transform::answer(
                params,
                &matrices,
                &snapshot.prepared(&matrices)?,
                &selection.indices,
            )?;
            if request.is_sketch {
                symbols = sketch::of(&symbols, &snapshot.point.history);
                // It has the form of an answer about the first indices of the page.
                let first = selection.indices[..symbols.len()].to_vec();
                selection = Selection::new(first, params.page(request.page));
            }
            let head = AnswerHead {
                version: snapshot.point.version,
                history: snapshot.point.history,
                index_digest: selection.digest(),
                count: symbols.len() as u32,
            };
            let preambles = [false, true]
                .map(|listed| selection.preamble(self.spec.node, &head, listed).into());
            let symbols = Bytes::from(wire::symbol_bytes(&symbols));
            let digest = (params.nodes > params.quorum())
                .then(|| AnswerDigest::new(self.spec.node, head, &symbols).to_bytes().into());
            Ok(Arc::new(Page { head, preambles, symbols, digest }))
        })
    }

    fn select(&self, snapshot: &Snapshot, read: Read, page: u32) -> Result<Selection, Problem> {
        let range = self.spec.params.page(page);
        let indices = match read {
            Read::Full => return Ok(Selection::whole(range)),
            Read::Top => {
                let top = snapshot.top(&self.spec.params);
                let below = |end| top.partition_point(|index| index.0 < end);
                top[below(range.start)..below(range.end)].to_vec()
            }
            Read::Changes(since) => {
                let mut written = vec![0u64; range.len().div_ceil(64)];
                for version in since..snapshot.point.version {
                    for index in self.written_after(version, page)?.ok_or_else(|| pruned(since))? {
                        let at = (index.0 - range.start) as usize;
                        written[at / 64] |= 1 << (at % 64);
                    }
                }
                take_set_bits(&mut written)
                    .map(|at| PermutedIndex(range.start + at as u32))
                    .collect()
            }
        };
        Ok(Selection::new(indices, range))
    }

    /// One chunk of the storage itself, for the owner. Matrices come from the disk.
    pub fn storage(
        &self,
        part: Part,
        chunk: u32,
        version: Option<u64>,
    ) -> Result<Vec<u8>, Problem> {
        chunk_bytes(&self.spec.params, part, chunk)?;
        match part {
            Part::Matrices => Ok(self.store.need_bytes(chunk_key(part, 0, chunk))?),
            _ => Ok(self.snapshot(version)?.chunk(&self.spec, part, chunk)),
        }
    }
}
