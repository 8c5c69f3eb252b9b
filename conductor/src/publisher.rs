//! Publishing a guarded model's reads, once for any number of readers.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use pruw_client::{Conductor, Digest, ErrorCode};
use pruw_core::{
    api::{Problem, via::Newest},
    guarded::outline::Extent,
};
use tokio::{
    sync::{Mutex, RwLock},
    time::{Instant, sleep_until},
};

use crate::closer::problem;

/// The least time between two questions about the newest version, however many trainers ask.
const PACE: Duration = Duration::from_millis(50);
/// The most bytes of files that are kept, unless [`LEAST_FILES`] take more.
const KEPT_BYTES: usize = 256 << 20;
/// A round's trainers ask for the whole model, for its changes and for their outcomes.
const LEAST_FILES: usize = 3;
const MOST_FILES: usize = 256;

/// What a reader asks for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Wanted {
    pub tag: Digest,
    pub since: Option<u64>,
    pub extent: Extent,
}

pub(crate) struct Publisher {
    conductor: Conductor,
    /// What the nodes said last, and when they were asked.
    newest: Mutex<Option<(Instant, Result<Newest, Problem>)>>,
    /// Files of one version, oldest first.
    files: RwLock<VecDeque<(Wanted, Bytes)>>,
    /// When the last file was made. It is held meanwhile, so those who wait find that file.
    turn: Mutex<Instant>,
}

impl Publisher {
    pub fn new(conductor: Conductor) -> Self {
        let (newest, files) = Default::default();
        Self { conductor, newest, files, turn: Mutex::new(Instant::now()) }
    }

    /// The newest version, which is no older than any round that was closed before this call.
    pub async fn newest(&self) -> Result<Newest, Problem> {
        self.newest_since(Instant::now()).await
    }

    /// What the nodes say when they are asked no earlier than `earliest`.
    async fn newest_since(&self, earliest: Instant) -> Result<Newest, Problem> {
        let mut last = self.newest.lock().await;
        match &*last {
            Some((asked, answer)) if *asked >= earliest => return answer.clone(),
            Some((asked, _)) => sleep_until(*asked + PACE).await,
            None => {}
        }
        let asked = Instant::now();
        let answer = self.conductor.newest().await.map_err(problem);
        *last = Some((asked, answer.clone()));
        answer
    }

    /// A published read. Only the newest version is read from the nodes.
    pub async fn read(&self, wanted: Wanted) -> Result<Bytes, Problem> {
        if let Some(file) = self.kept(wanted).await {
            return Ok(file);
        }
        let called = Instant::now();
        let mut last_read = self.turn.lock().await;
        if let Some(file) = self.kept(wanted).await {
            return Ok(file);
        }
        // A tag that is old or made up must not cost the nodes a read.
        expect_tag(self.newest_since(called.max(*last_read)).await?, wanted)?;
        let published = self.conductor.publish_extent(wanted.since, wanted.extent).await;
        *last_read = Instant::now();
        let (found, file) = published.map_err(problem)?;
        let file = Bytes::from(file);
        // After a round that has just closed, its readers are about to ask for this very file.
        self.keep(Wanted { tag: found.tag, ..wanted }, file.clone()).await;
        expect_tag(found, wanted).map(|()| file)
    }

    async fn kept(&self, wanted: Wanted) -> Option<Bytes> {
        let files = self.files.read().await;
        files.iter().find(|(kept, _)| *kept == wanted).map(|(_, file)| file.clone())
    }

    async fn keep(&self, wanted: Wanted, file: Bytes) {
        let mut files = self.files.write().await;
        files.retain(|(kept, _)| kept.tag == wanted.tag && *kept != wanted);
        files.push_back((wanted, file));
        while is_overfull(&files) {
            files.pop_front();
        }
    }
}

fn is_overfull(files: &VecDeque<(Wanted, Bytes)>) -> bool {
    let bytes: usize = files.iter().map(|(_, file)| file.len()).sum();
    files.len() > MOST_FILES || files.len() > LEAST_FILES && bytes > KEPT_BYTES
}

fn expect_tag(newest: Newest, wanted: Wanted) -> Result<(), Problem> {
    if newest.tag == wanted.tag {
        return Ok(());
    }
    Err(ErrorCode::VersionUnavailable
        .because(format!("this is not the tag of version {}: ask /v1/newest", newest.version)))
}
