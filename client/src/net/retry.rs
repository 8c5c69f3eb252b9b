//! When a request that has failed is sent again.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use reqwest::{
    StatusCode,
    header::{DATE, HeaderMap, RETRY_AFTER},
};
use tokio::time::{Instant, sleep};

use super::Backoff;
use crate::Cause;

/// Tries at a node that refuses or drops the connection, or whose proxy has been failing for long.
const TRIES: usize = 4;
/// The longest that a `Retry-After` keeps a client away. One wrong answer must not ban a node.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Whether a try is worth repeating.
#[derive(Clone, Copy)]
pub(super) enum Again {
    No,
    /// The connection failed.
    Briefly,
    /// The node is at a limit, and asks for this pause.
    Busy(Duration),
    /// A proxy answered in the node's place, and asks for this pause.
    Proxy(Duration),
}

/// A try that failed.
pub(super) struct Miss {
    pub cause: Cause,
    pub again: Again,
}

impl From<Cause> for Miss {
    fn from(cause: Cause) -> Self {
        let again = if matches!(cause, Cause::Unreachable(_)) { Again::Briefly } else { Again::No };
        Self { cause, again }
    }
}

impl Miss {
    /// What an answer that is not the node's means, if proxies give it for faults that pass.
    pub fn of_proxy(status: StatusCode, pause: Duration) -> Option<Self> {
        matches!(status.as_u16(), 429 | 502..=504).then(|| {
            let mut text = format!("a proxy in front of it answers HTTP {status}");
            if !pause.is_zero() {
                text += &format!(", and asks to wait {:.0} s", pause.as_secs_f64());
            }
            Self { cause: Cause::Unreachable(text), again: Again::Proxy(pause) }
        })
    }
}

/// The pause that an answer asks for. Zero if it asks for none, or in no known form.
pub(super) fn retry_after(headers: &HeaderMap) -> Duration {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let seconds = text(RETRY_AFTER).and_then(|text| text.parse().ok()).map(Duration::from_secs);
    // The answer's own date keeps a difference between the two clocks out of it.
    let until =
        || date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok();
    seconds.or_else(until).unwrap_or_default()
}

/// A run of failures from a node's proxy.
#[derive(Clone)]
struct Outage {
    since: Instant,
    /// No request is sent before this.
    until: Instant,
    cause: Cause,
}

/// What all requests to one node know of its proxy.
pub(super) struct Gateway {
    timeout: Duration,
    outage: Mutex<Option<Outage>>,
}

impl Gateway {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, outage: Mutex::new(None) }
    }

    /// Waits out the pause that the proxy has asked for, or fails if that outlasts the timeout.
    pub async fn admit(&self) -> Result<(), Cause> {
        let Some(Outage { until, cause, .. }) = self.outage.lock().clone() else { return Ok(()) };
        let left = until.saturating_duration_since(Instant::now());
        if left > self.timeout {
            return Err(cause);
        }
        sleep(left).await;
        Ok(())
    }

    /// Notes that the node itself has answered. A pause that is still running holds.
    pub fn note_answer(&self) {
        self.outage.lock().take_if(|outage| outage.until <= Instant::now());
    }

    /// Notes a failure, and returns for how long they have been following each other.
    fn note_failure(&self, cause: &Cause, pause: Duration) -> Duration {
        let now = Instant::now();
        let mut outage = self.outage.lock();
        let ongoing = outage.take().filter(|outage| outage.until.elapsed() < self.timeout);
        let (since, earlier) = ongoing.map_or((now, now), |outage| (outage.since, outage.until));
        let until = earlier.max(now + pause.min(LONGEST_PAUSE));
        *outage = Some(Outage { since, until, cause: cause.clone() });
        now - since
    }
}

/// The tries of one request.
pub(super) struct Retries<'a> {
    gateway: &'a Gateway,
    /// It starts at the first failure, since a slow upload may have taken long to get there.
    backoff: Option<Backoff>,
    brief_tries: usize,
}

impl<'a> Retries<'a> {
    pub fn new(gateway: &'a Gateway) -> Self {
        Self { gateway, backoff: None, brief_tries: 0 }
    }

    /// Waits for the next try, if there is to be one.
    pub async fn wait(&mut self, miss: &Miss) -> bool {
        let timeout = self.gateway.timeout;
        let (pause, is_brief) = match miss.again {
            Again::No => return false,
            Again::Briefly => (Duration::ZERO, true),
            Again::Busy(pause) => (pause, false),
            // A repair asks a node that is down many things, and must not wait anew for each.
            Again::Proxy(pause) => (pause, self.gateway.note_failure(&miss.cause, pause) > timeout),
        };
        self.brief_tries = if is_brief { self.brief_tries + 1 } else { 0 };
        let backoff = self.backoff.get_or_insert_with(|| Backoff::new(timeout));
        self.brief_tries < TRIES && backoff.wait_after(pause).await
    }
}
