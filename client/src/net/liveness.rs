//! Telling a node that is working on a long step from one that has stopped.
//!
//! Both leave the request unanswered. But a node does its work off the threads that serve requests,
//! so one that is working still answers a probe at once.

use std::time::Duration;

use pruw_core::api::Problem;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Cause;

/// Several probes fit into one timeout, so that losing one of them does no harm.
const PROBES: u32 = 4;

/// What came of asking a node whether it is alive.
pub(super) enum Probe {
    /// It answered, or something answered for it that cannot tell.
    Alive,
    /// It says that its work has stopped, and why.
    Failing(Problem),
    /// Nothing answered, or only a proxy that cannot reach it.
    Unanswered,
}

/// Returns once the node says that it is failing, or has answered no probe for `timeout`.
pub(super) async fn until_lost<F: Future<Output = Probe>>(
    timeout: Duration,
    probe: impl Fn() -> F,
) -> Cause {
    let mut heard = Instant::now();
    loop {
        let next = async {
            sleep(timeout / PROBES).await;
            probe().await
        };
        // A timeout that no clock can hold is none.
        let Some(deadline) = heard.checked_add(timeout) else {
            return std::future::pending().await;
        };
        match timeout_at(deadline, next).await {
            Ok(Probe::Alive) => heard = Instant::now(),
            Ok(Probe::Failing(problem)) => return Cause::Refused(problem),
            Ok(Probe::Unanswered) => {}
            Err(_) => return Cause::TimedOut,
        }
    }
}
