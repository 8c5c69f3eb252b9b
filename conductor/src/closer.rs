//! Closing rounds, one at a time and to the end.

use std::{
    sync::Arc,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use pruw_client::{Committed, Conductor, Error, ErrorKind};
use pruw_core::api::{ErrorCode, Problem};
use tokio::sync::{Mutex, Notify};
use tracing::Instrument;

use crate::metrics::Metrics;

pub(crate) struct Closer {
    conductor: Conductor,
    metrics: Arc<Metrics>,
    /// The last round that was counted. It is held during a close, because two at once would only
    /// outbid each other.
    turn: Arc<Mutex<u64>>,
    /// Told when a close has gone on without some node, which may be behind now.
    missed: Arc<Notify>,
}

impl Closer {
    pub fn new(conductor: Conductor, metrics: Arc<Metrics>) -> Self {
        Self { conductor, metrics, turn: Arc::default(), missed: Arc::default() }
    }

    /// Once it has begun, the close goes on if its caller hangs up, so no round is left sealed.
    pub async fn close(&self, round: u64) -> Result<Committed, Problem> {
        let mut counted = self.turn.clone().lock_owned().await;
        let conductor = self.conductor.clone();
        let metrics = self.metrics.clone();
        let missed = self.missed.clone();
        let close = async move {
            let start = Instant::now();
            let start_ms = now_ms();
            let closed = conductor.commit_round(round).await.map_err(problem);
            // A guarded model's spare takes no part in the mix, and no warning says so.
            let is_guarded = conductor.key().is_guarded();
            if closed.as_ref().is_ok_and(|closed| is_guarded || !closed.warnings.is_empty()) {
                missed.notify_one();
            }
            match &closed {
                Ok(closed) if round > *counted && closed.decided_at_ms >= start_ms => {
                    *counted = round;
                    metrics.count_round(closed, start.elapsed());
                    let included = closed.included.len();
                    let dropped = closed.dropped_count;
                    tracing::info!(round, included, dropped, "closed a round");
                }
                Ok(_) => {}
                Err(problem) => {
                    metrics.count_failure(problem.code);
                    let code = problem.code.name();
                    let detail = &problem.detail;
                    tracing::warn!(round, code, detail, "cannot close a round");
                }
            }
            closed
        };
        let closed = tokio::spawn(close.in_current_span()).await;
        closed.unwrap_or_else(|_| Err(ErrorCode::Internal.because("see the service's log")))
    }

    /// Returns once a close has gone on without some node since the last such return.
    pub async fn missed(&self) {
        self.missed.notified().await;
    }

    /// Waits until no close is in progress.
    pub async fn idle(&self) {
        drop(self.turn.lock().await);
    }
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// What a caller is told. A node's 401 or 404 is about this service's key and not about the
/// caller's request, so it never passes through.
pub(crate) fn problem(error: Error) -> Problem {
    match (&error, error.code()) {
        (Error::TooFewUpdates { .. }, _) => ErrorCode::TooFewUpdates.because(error),
        (Error::RoundNotOpen { .. }, _) => ErrorCode::RoundNotOpen.because(error),
        (_, Some(code @ (ErrorCode::Paused | ErrorCode::Outbid))) => code.because(error),
        _ if error.kind() == ErrorKind::Key => ErrorCode::NodesUnavailable
            .because(format!("{error}\nRestart `pruw conduct` with the model's current key.")),
        _ => ErrorCode::NodesUnavailable.because(error),
    }
}
