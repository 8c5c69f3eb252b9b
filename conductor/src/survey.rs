//! Asking the nodes how they stand, once for any number of callers.

use std::{sync::Arc, time::Duration};

use pruw_client::{Conductor, NodeState, Status};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};

use crate::{metrics::Metrics, reading::is_known};

/// How often the nodes are asked while a long poll or the schedule waits for a change.
pub(crate) const POLL: Duration = Duration::from_millis(200);
/// The pause before a second look at a node that was not current.
const SECOND_LOOK: Duration = Duration::from_millis(100);

pub(crate) struct Survey {
    conductor: Conductor,
    metrics: Arc<Metrics>,
    /// The last status, and when it was asked for.
    last: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl Survey {
    pub fn new(conductor: Conductor, metrics: Arc<Metrics>) -> Self {
        Self { conductor, metrics, last: Mutex::new(None) }
    }

    /// A status that shows everything that happened before this call.
    pub async fn fresh(&self) -> Arc<Status> {
        self.within(Duration::ZERO).await
    }

    /// A status that was asked for at most `age` before this call.
    pub async fn within(&self, age: Duration) -> Arc<Status> {
        let called = Instant::now();
        let mut last = self.last.lock().await;
        if let Some((_, status)) = last.as_ref().filter(|(asked, _)| *asked + age >= called) {
            return status.clone();
        }
        let asked = Instant::now();
        let status = Arc::new(self.ask().await);
        log_changes(last.as_ref().map(|(_, before)| &**before), &status);
        self.metrics.observe(&status);
        *last = Some((asked, status.clone()));
        status
    }

    /// A node looks behind for a moment during a commit, and one that has come back is not waited
    /// for until it has answered once. Neither is trouble, so bad news is checked.
    async fn ask(&self) -> Status {
        let status = self.conductor.survey().await;
        let all_current = status.nodes.iter().all(|node| node.state == NodeState::Current);
        if all_current || !is_known(&status) {
            return status;
        }
        sleep(SECOND_LOOK).await;
        self.conductor.survey().await
    }
}

fn log_changes(before: Option<&Status>, after: &Status) {
    for (position, now) in after.nodes.iter().enumerate() {
        let was = before.and_then(|before| before.nodes.get(position));
        let node = now.node;
        let state = now.state;
        match state {
            _ if state == was.map_or(NodeState::Current, |was| was.state) => {}
            NodeState::Current => tracing::info!(node, "a node is current again"),
            _ => tracing::warn!(node, %state, detail = now.detail, "a node is not current"),
        }
    }
}
