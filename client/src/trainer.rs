//! The trainer: it keeps a copy of the model, and turns dense deltas into private sparse updates.

mod backlog;
mod copy;
mod delta;
mod drive;
mod file;
mod format;
mod noise;
mod parcel;
mod receipt;
mod select;
mod send;
mod sparsify;
mod stale;
mod state;
mod watch;

use std::{fmt, path::Path, time::Instant};

use pruw_core::{
    api::{ErrorCode, Outcome, Read, Role, RoundSummary},
    ids::Digest,
};

pub use self::receipt::{PutBack, Receipt, SubmitOptions, Submitted, Whereabouts};
pub use self::stale::Base;
use self::{copy::LocalCopy, drive::Uploads, file::StateFile, state::State};
use crate::{
    Error, Key, Options, Result, Status, Warning, Weights,
    net::Nodes,
    read::{Page, Reader, Reading},
    usage::{Stopwatch, Usage},
};

/// What a sync found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Synced {
    /// The model's version.
    pub version: u64,
    /// Whether the copy now equals that version. After a `top` read it only follows it.
    pub exact: bool,
    /// Earlier updates whose rounds have closed. A dropped one is back in the residual.
    pub settled: Vec<(Receipt, Outcome)>,
    /// What needs attention.
    pub warnings: Vec<Warning>,
}

/// Reads a model and writes sparse updates to it.
///
/// What an update leaves out stays in the trainer's residual and is added to the next one, and so
/// is an update that its round drops. Every call may be cancelled or fail without losing any of it.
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
        let file = StateFile::lock(path.as_ref())?;
        if let Some(bytes) = file.read()? {
            self.restore_state(&bytes)
                .map_err(|error| Error::State(format!("{}: {error}", path.as_ref().display())))?;
        }
        self.file = Some(file);
        Ok(())
    }

    /// The state as bytes, for a framework that stores it itself. It is as secret as the updates.
    pub fn export_state(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.state.write(&mut bytes).expect("writing to memory cannot fail");
        bytes
    }

    /// Goes on from a state that [`Trainer::export_state`] gave, also across a rotation.
    pub fn restore_state(&mut self, bytes: &[u8]) -> Result<()> {
        if self.state.has_unsent() {
            return Err(Error::State(
                "the trainer already holds updates, which another state would replace".into(),
            ));
        }
        (self.state, self.open) = (State::read(bytes, self.key()).map_err(Error::State)?, None);
        Ok(())
    }

    fn save(&self) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.save(&self.state))
    }

    /// Brings the copy of the model up to date, exactly: with the changes since it last was, or
    /// with a full read.
    pub async fn sync(&mut self) -> Result<Synced> {
        if let Some(since) = self.state.copy.as_ref().map(|copy| copy.exact.version)
            && let Some(reading) = self.read(Read::Changes(since)).await?
        {
            return self.finish_sync(reading, true).await;
        }
        let Reading { content, point, holders, warnings } =
            Reader::full(&self.nodes, &self.work).await?;
        self.state.copy = Some(LocalCopy::new(self.nodes.key.layout(), content, point));
        self.finish_sync(Reading { content: Vec::new(), point, holders, warnings }, true).await
    }

    /// Updates the copy with the subpackets that were written most often, which costs a fixed
    /// part of the model. A trainer with no copy, one that missed a round, and one whose copy is
    /// of a history that a restore from backup has undone, syncs exactly.
    pub async fn sync_top(&mut self) -> Result<Synced> {
        if let Some(held) = self.version()
            && let Some(reading) = self.read(Read::Top).await?
            && reading.point.version <= held + 1
        {
            return self.finish_sync(reading, false).await;
        }
        self.sync().await
    }

    /// Reads what brings the copy forward. `None` if the nodes cannot vouch that their model goes
    /// on from the copy's, which it does not after a restore from backup.
    async fn read(&self, read: Read) -> Result<Option<Reading<Vec<Page>>>> {
        let copy = self.copy()?;
        let Some(seen) = copy.seen else { return Ok(None) };
        let since_history = (read != Read::Top).then_some(copy.exact.history);
        // The copy has values of a later version than it last equalled, if it has read `top` since.
        let seen_history = Some(seen).filter(|_| since_history != Some(seen));
        let reader =
            Reader { nodes: &self.nodes, read, since_history, seen_history, work: &self.work };
        match reader.run(Vec::new, Vec::push).await {
            // Nodes of release 1 ignore `seen_history`, and this much can be checked without them.
            Ok(reading) if reading.point.version <= copy.version => {
                Ok(Some(reading).filter(|reading| reading.point.history == seen))
            }
            Ok(reading) => Ok(Some(reading)),
            Err(Error::Nodes(error))
                if error.any(&[ErrorCode::HistoryPruned, ErrorCode::VersionUnavailable]) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn finish_sync(&mut self, reading: Reading<Vec<Page>>, exact: bool) -> Result<Synced> {
        let Reading { content, point, holders, mut warnings } = reading;
        let key = &self.nodes.key;
        let copy = self.state.copy.as_mut().expect("a read that is not full starts from a copy");
        self.work.time(|| copy.update(key, &content, point, exact));
        let exact = copy.exact == point;
        drop(content);
        self.settle(point.version, &holders).await?;
        self.open = Some((point.version + 1, holders));
        warnings.extend(self.state.review_copy());
        self.save()?;
        Ok(Synced {
            version: point.version,
            exact,
            settled: std::mem::take(&mut self.settled),
            warnings,
        })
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

    /// What `node` was sent of an update in flight: each permuted index with its symbol.
    pub fn seen_by(&self, node: u32, receipt: &Receipt) -> Option<Vec<(u32, u32)>> {
        let flight = self.state.ledger.get(receipt.ticket())?;
        flight.update.parcel.seen_by(self.key(), flight.ticket, node)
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
        self.nodes.list_rounds(before, limit).await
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
