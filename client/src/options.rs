//! How a client talks to the nodes.

use std::{fmt, sync::Arc, time::Duration};

/// How far a long piece of work is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done, such as "uploading matrices".
    pub task: &'static str,
    /// Steps finished.
    pub done: u64,
    /// Steps in all.
    pub total: u64,
}

/// Timeouts, and where progress goes.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long a node may be silent before a request to it fails. During a long step, a node
    /// that answers probes is not silent. 30 s by default.
    pub timeout: Duration,
    /// How long the other nodes get once enough have answered; never less than those took. A node
    /// that misses it is not waited for again until it answers. 1 s by default.
    pub grace: Duration,
    /// How long to wait for a round that is being closed, or a model that is being repaired.
    /// A commit of a guarded model waits beyond it for another that is at work. 15 s by default.
    pub patience: Duration,
    /// Whether a commit goes on to catch up the nodes that are behind, before it returns. Turn it
    /// off to call `Conductor::heal` from a task of its own. On by default.
    pub heal: bool,
    /// For a trainer of a guarded model: the URL of `pruw conduct`, which then carries all its
    /// updates and reads. The trainer contacts no node.
    pub via: Option<String>,
    /// Called as long work goes on.
    pub progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
}

impl Default for Options {
    fn default() -> Self {
        let grace = grace_in_tests().unwrap_or(1);
        let [timeout, grace, patience] = [30, grace, 15].map(Duration::from_secs);
        Self { timeout, grace, patience, heal: true, via: None, progress: None }
    }
}

/// The project's tests starve their nodes of the processor, and neither the command nor Python has
/// a setting for the grace. Only a debug build reads this one.
fn grace_in_tests() -> Option<u64> {
    let seconds = cfg!(debug_assertions).then(|| std::env::var("PRUW_TEST_GRACE"))?;
    seconds.ok()?.parse().ok()
}

impl Options {
    pub(crate) fn report(&self, task: &'static str, done: usize, total: usize) {
        if let Some(progress) = &self.progress {
            progress(Progress { task, done: done as u64, total: total as u64 });
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Options");
        fields.field("timeout", &self.timeout).field("grace", &self.grace);
        fields.field("patience", &self.patience).finish_non_exhaustive()
    }
}
