//! The trainer: it keeps a copy of the model, and turns dense deltas into private sparse updates.

mod backlog;
mod copy;
mod delta;
mod drive;
mod file;
mod format;
mod guarded;
mod habit;
mod messages;
mod noise;
mod parts;
mod receipt;
mod review;
mod rollback;
mod rounding;
mod score;
mod select;
mod send;
mod sparsify;
mod spent;
mod stale;
mod state;
mod sync;
mod trained;
mod undo;
mod watch;

use std::{fmt, io::Cursor, path::Path, time::Instant};

use pruw_core::{
    api::{Outcome, Role, RoundSummary},
    ids::Digest,
};

use self::{copy::LocalCopy, drive::Uploads, file::StateFile, rollback::Rollback, state::State};
pub use self::{
    guarded::Sealed,
    receipt::{PutBack, Receipt, SubmitOptions, Submitted, Whereabouts},
    stale::Base,
    sync::Synced,
};
use crate::{
    Error, Key, Options, Result, Status, Warning, Weights,
    net::Nodes,
    summaries::Listing,
    usage::{Stopwatch, Usage},
};

/// Reads a model and writes sparse updates to it.
///
/// What an update leaves out stays in the trainer's residual and is added to the next one, and so
/// is an update that its round drops. Every call may be cancelled or fail without losing any of it.
/// Only a [cohort's member](Key::is_in_cohort) forgets the whole of a submit that is dropped.
pub struct Trainer {
    nodes: Nodes,
    state: State,
    file: Option<StateFile>,
    /// The open round, and the nodes that have the one before, if a read has just shown them.
    open: Option<(u64, Vec<u32>)>,
    /// Outcomes that the caller has not been told yet.
    settled: Vec<(Receipt, Outcome)>,
    /// When the nodes were last given the updates in flight, or asked whether they hold them.
    looked: Option<Instant>,
    max_staleness: Option<u64>,
    /// A guarded model's rollbacks, as the last read has listed them.
    rollbacks: Vec<Rollback>,
    uploads: Uploads,
    work: Stopwatch,
}

impl Trainer {
    /// A trainer with a trainer's key; an owner's key can only read. It contacts no node yet.
    pub fn new(key: &Key) -> Result<Self> {
        Self::with_options(key, Options::default())
    }

    /// The same, with other timeouts.
    pub fn with_options(key: &Key, options: Options) -> Result<Self> {
        key.expect(Role::Trainer, &[Role::Owner])?;
        let nodes = Nodes::new(key, options)?;
        Ok(Self {
            nodes,
            state: State::new(key),
            file: None,
            open: None,
            settled: Vec::new(),
            looked: None,
            max_staleness: None,
            rollbacks: Vec::new(),
            uploads: Uploads::default(),
            work: Stopwatch::default(),
        })
    }

    /// Its key.
    pub fn key(&self) -> &Key {
        &self.nodes.key
    }

    /// Keeps the trainer's state in a file from now on, so that it survives a restart: the
    /// residual, the updates in flight and the copy of the model. If the file exists, the trainer
    /// goes on from it. Only one process may use the file at a time.
    pub fn keep_state(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.file = None;
        let mut file = StateFile::lock(path.as_ref())?;
        if let Some(state) = file.load(self.key())? {
            self.adopt(state)
                .map_err(|error| Error::State(format!("{}: {error}", path.as_ref().display())))?;
        }
        self.file = Some(file);
        Ok(())
    }

    /// The state as bytes, for a framework that stores it itself. It is as secret as the updates.
    pub fn export_state(&self) -> Vec<u8> {
        self.state.export()
    }

    /// Goes on from a state that [`Trainer::export_state`] gave, also across a rotation.
    pub fn restore_state(&mut self, bytes: &[u8]) -> Result<()> {
        let read = State::read(Cursor::new(bytes), self.key());
        self.adopt(read.map_err(|why| Error::State(why.to_string()))?.0)
    }

    fn adopt(&mut self, state: State) -> Result<()> {
        if self.state.has_unsent() {
            return Err(Error::State(
                "the trainer already holds updates, which another state would replace".into(),
            ));
        }
        self.state = state;
        self.open = None;
        Ok(())
    }

    fn save(&mut self) -> Result<()> {
        self.file.as_mut().map_or(Ok(()), |file| file.save(&self.state))
    }

    /// The version of the copy, if there is one.
    pub fn version(&self) -> Option<u64> {
        self.state.copy.as_ref().map(|copy| copy.version)
    }

    /// The copy of the model, with the names, shapes and dtypes that it was created with.
    pub fn weights(&self) -> Result<Weights> {
        let _working = self.work.start();
        let copy = self.copy()?;
        self.key().layout().decode(&copy.values, &copy.peaks)
    }

    /// The same without the tensors that are out of range, each of which is named in a warning.
    pub fn readable_weights(&self) -> Result<(Weights, Vec<Warning>)> {
        let _working = self.work.start();
        let copy = self.copy()?;
        Ok(self.key().layout().decode_readable(&copy.values, &copy.peaks))
    }

    /// [`Trainer::weights`] in the memory of the copy, which halves what a large model takes.
    pub fn into_weights(mut self) -> Result<Weights> {
        let layout = self.nodes.key.layout();
        match self.state.copy.take_if(|copy| layout.unfit(&copy.values).next().is_none()) {
            Some(copy) => layout.decode_anyway(copy.values),
            None => self.weights(),
        }
    }

    fn copy(&self) -> Result<&LocalCopy> {
        let none = || Error::Input("the trainer has no copy of the model yet: sync first".into());
        self.state.copy.as_ref().ok_or_else(none)
    }

    /// The copy as the nodes hold it: the trained tensors in order, each value in steps of its
    /// tensor ([`Key::tensors`]).
    pub fn fixed_point(&self) -> Result<&[i32]> {
        Ok(&self.copy()?.values)
    }

    /// What an update in flight adds to [`Trainer::fixed_point`] if its round includes it: places
    /// and steps. This is the secret that the nodes never see; use it to check them.
    pub fn sent(&self, receipt: &Receipt) -> Option<Vec<(usize, i32)>> {
        Some(self.state.ledger.get(receipt.ticket())?.update.steps(self.key().layout()))
    }

    /// What `node` was sent of an update in flight: each permuted index with its symbol. A
    /// guarded model has [one file](Trainer::sealed) for all nodes instead.
    pub fn seen_by(&self, node: u32, receipt: &Receipt) -> Option<Vec<(u32, u32)>> {
        let flight = self.state.ledger.get(receipt.ticket())?;
        flight.update.messages.seen_by(self.key(), flight.ticket, node)
    }

    /// The terms of an update in flight, if it has any.
    pub fn terms(&self, receipt: &Receipt) -> Option<Digest> {
        self.state.ledger.get(receipt.ticket())?.terms
    }

    /// The updates whose rounds were open when the trainer last looked.
    pub fn in_flight(&self) -> Vec<Receipt> {
        self.state.ledger.flights.iter().map(|flight| flight.ticket.into()).collect()
    }

    /// The state of the model at each node.
    pub async fn status(&self) -> Result<Status> {
        self.nodes.status().await
    }

    /// The time and counts of up to `limit` closed rounds below `before`, newest first.
    pub async fn rounds(&self, before: Option<u64>, limit: u32) -> Result<Vec<RoundSummary>> {
        Listing::new(&self.nodes).rounds(before, limit).await
    }

    /// What this trainer has sent, received and computed so far.
    pub fn usage(&self) -> Usage {
        let (sent_bytes, received_bytes) = self.nodes.traffic();
        Usage { sent_bytes, received_bytes, work: self.work.total() }
    }
}

impl fmt::Debug for Trainer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Trainer").field(self.key()).finish()
    }
}
