//! Asking all of a model's nodes at once, without waiting for the spare ones.

mod link;
mod liveness;
mod proxy;
mod request;
mod retry;
mod service;
mod silence;
pub(crate) mod spooling;
mod tls;

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use pruw_core::{
    Params,
    api::{ModelStatus, Report},
};
use tokio::time::{Instant, sleep, timeout};

pub(crate) use self::{
    link::{Link, printable},
    request::Request,
};
use crate::{Cause, Error, Key, NodeFailure, NodesError, Options, Result, Warning};

/// How soon it is noticed that a node which is being waited for has become a suspect.
const RECHECK: Duration = Duration::from_millis(25);

type Enough<'a, T> = dyn Fn(&[(u32, T)]) -> bool + Sync + 'a;

/// What the nodes said to one question.
pub(crate) struct Answers<T> {
    /// By node, in order.
    pub ok: Vec<(u32, T)>,
    pub failed: Vec<NodeFailure>,
}

impl<T> Answers<T> {
    pub fn nodes(&self) -> Vec<u32> {
        self.ok.iter().map(|&(node, _)| node).collect()
    }

    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Answers<U> {
        let ok = self.ok.into_iter().map(|(node, answer)| (node, convert(answer))).collect();
        Answers { ok, failed: self.failed }
    }

    pub fn error(&self, action: &'static str, needed: usize) -> NodesError {
        let mut failures = self.failed.clone();
        failures.sort_by_key(|failure| failure.node);
        NodesError { action, needed, failures }
    }

    pub fn require(self, action: &'static str, needed: usize) -> Result<Self, NodesError> {
        if self.ok.len() >= needed { Ok(self) } else { Err(self.error(action, needed)) }
    }

    pub fn absent(&self) -> impl Iterator<Item = Warning> {
        self.failed.iter().cloned().map(Warning::Absent)
    }
}

/// One key's connections to its nodes.
pub(crate) struct Nodes {
    pub key: Key,
    pub options: Options,
    /// The link to `pruw conduct`, if [`Options::via`] names it. No node can be asked then.
    pub service: Option<Arc<Link>>,
    links: Vec<Arc<Link>>,
}

impl Nodes {
    pub fn new(key: &Key, options: Options) -> Result<Self> {
        let service = options.via.as_ref().map(|url| service::link(key, url, options.timeout));
        let service = service.transpose()?.map(Arc::new);
        let link = |node| {
            let link = Link::new(key.file(), node, options.timeout)?;
            Ok(Arc::new(if service.is_some() { link.barred() } else { link }))
        };
        let links = (1..=key.params().nodes)
            .map(link)
            .collect::<Result<_, String>>()
            .map_err(Error::Key)?;
        Ok(Self { key: key.clone(), options, service, links })
    }

    pub fn params(&self) -> &Params {
        self.key.params()
    }

    pub fn all(&self) -> Vec<u32> {
        (1..=self.params().nodes).collect()
    }

    pub fn link(&self, node: u32) -> &Arc<Link> {
        &self.links[node as usize - 1]
    }

    /// Has the next question wait for nodes that were down, in case they are back.
    pub fn forgive_refusals(&self) {
        self.links.iter().for_each(|link| link.forgive_refusal());
    }

    /// The bytes of bodies sent and received so far.
    pub fn traffic(&self) -> (u64, u64) {
        self.links
            .iter()
            .chain(&self.service)
            .map(|link| link.traffic())
            .fold((0, 0), |sum, link| (sum.0 + link.0, sum.1 + link.1))
    }

    /// Asks `nodes`. Once `needed` have answered and `enough` agrees, or `needed` is out of reach,
    /// the rest get a grace period. Requests that outlast it go on in the background.
    pub async fn gather_until<
        T: Send + 'static,
        F: Future<Output = Result<T, Cause>> + Send + 'static,
    >(
        &self,
        nodes: &[u32],
        needed: usize,
        enough: impl Fn(&[(u32, T)]) -> bool + Sync,
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Answers<T> {
        let requests = nodes.iter().map(|&node| ask(self.link(node).clone()).boxed()).collect();
        self.answers(nodes, requests, needed, &enough, Duration::ZERO).await
    }

    /// As [`Self::gather`], with a grace period of at least `linger` for nodes that have answered.
    pub async fn gather_lingering<F: Future<Output = Result<(), Cause>> + Send + 'static>(
        &self,
        nodes: &[u32],
        needed: usize,
        linger: Duration,
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Answers<()> {
        let requests = nodes.iter().map(|&node| ask(self.link(node).clone()).boxed()).collect();
        self.answers(nodes, requests, needed, &|_| true, linger).await
    }

    /// Takes boxes, so that it is compiled once for each kind of answer, not for each caller.
    async fn answers<T: Send + 'static>(
        &self,
        nodes: &[u32],
        requests: Vec<BoxFuture<'static, Result<T, Cause>>>,
        needed: usize,
        enough: &Enough<'_, T>,
        linger: Duration,
    ) -> Answers<T> {
        let start = Instant::now();
        let mut running = FuturesUnordered::new();
        for (&node, request) in nodes.iter().zip(requests) {
            running.push(tokio::spawn(request).map(move |answer| (node, answer)));
        }
        let mut pending = nodes.to_vec();
        let mut answers = Answers { ok: Vec::new(), failed: Vec::new() };
        // When the result became clear.
        let mut decided = None;
        while !pending.is_empty() {
            let is_enough = answers.ok.len() >= needed && enough(&answers.ok);
            if is_enough || answers.ok.len() + pending.len() < needed {
                decided.get_or_insert_with(Instant::now);
            }
            let next = match decided {
                None => running.next().await,
                Some(decided) => {
                    let grace = self.options.grace.max(decided - start);
                    let allowed = pending.iter().map(|&node| self.link(node).grace(grace, linger));
                    let left = allowed.max().unwrap_or_default().saturating_sub(decided.elapsed());
                    match timeout(left.min(RECHECK), running.next()).await {
                        Err(_) if left > RECHECK => continue,
                        next => next.ok().flatten(),
                    }
                }
            };
            let Some((node, answer)) = next else { break };
            pending.retain(|&other| other != node);
            match answer
                .unwrap_or_else(|_| Err(Cause::Unreachable("the request was cancelled".into())))
            {
                Ok(answer) => {
                    let place = answers.ok.partition_point(|&(other, _)| other < node);
                    answers.ok.insert(place, (node, answer));
                }
                Err(cause) => answers.failed.push(self.link(node).failure(cause)),
            }
        }
        answers.failed.extend(pending.into_iter().map(|node| self.link(node).give_up()));
        answers
    }

    pub async fn gather<
        T: Send + 'static,
        F: Future<Output = Result<T, Cause>> + Send + 'static,
    >(
        &self,
        nodes: &[u32],
        needed: usize,
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Answers<T> {
        self.gather_until(nodes, needed, |_| true, ask).await
    }

    /// Asks `nodes`, and waits for each to answer or fail.
    pub async fn each<T: Send + 'static, F: Future<Output = Result<T, Cause>> + Send + 'static>(
        &self,
        nodes: &[u32],
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Answers<T> {
        self.gather_until(nodes, 0, |_| false, ask).await
    }

    /// Asks `nodes`, all of which must answer.
    pub async fn every<T: Send + 'static, F: Future<Output = Result<T, Cause>> + Send + 'static>(
        &self,
        action: &'static str,
        nodes: &[u32],
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Result<Vec<(u32, T)>, NodesError> {
        Ok(self.gather(nodes, nodes.len(), ask).await.require(action, nodes.len())?.ok)
    }

    /// Asks one of `nodes` at random, and if it fails or is slow, all of them.
    pub async fn any<T: Send + 'static, F: Future<Output = Result<T, Cause>> + Send + 'static>(
        &self,
        action: &'static str,
        nodes: &[u32],
        ask: impl Fn(Arc<Link>) -> F,
    ) -> Result<T, NodesError> {
        let first = ask(self.link(self.pick(nodes)).clone());
        if let Ok(Ok(answer)) = timeout(self.options.grace, first).await {
            return Ok(answer);
        }
        Ok(self.gather(nodes, 1, ask).await.require(action, 1)?.ok.swap_remove(0).1)
    }

    /// One of `nodes` at random, but no suspect if there is another.
    pub fn pick(&self, nodes: &[u32]) -> u32 {
        let start = rand::random_range(0..nodes.len());
        let in_turn = nodes[start..].iter().chain(&nodes[..start]);
        *in_turn.min_by_key(|&&node| self.link(node).is_suspect()).expect("there is a node")
    }

    /// So many nodes at random, with as few suspects as can be.
    pub fn pick_many(&self, count: usize) -> Vec<u32> {
        let mut nodes = self.all();
        let start = rand::random_range(0..nodes.len());
        nodes.rotate_left(start);
        nodes.sort_by_cached_key(|&node| self.link(node).is_suspect());
        nodes.truncate(count);
        nodes
    }

    /// Every node's status, once `needed` sound ones are at the latest version or one before it.
    pub async fn statuses(&self, needed: usize) -> Answers<ModelStatus> {
        self.reports_within(1, needed).await.map(|report| report.status)
    }

    /// Every node's report, once `needed` sound ones are at most `lag` versions behind the latest.
    pub async fn reports_within(&self, lag: u64, needed: usize) -> Answers<Report> {
        let enough = |reports: &[(u32, Report)]| {
            let all = || reports.iter().map(|(_, report)| report);
            let latest = all().map(|report| report.version).max().unwrap_or(0);
            all().filter(|report| !report.damaged && report.version + lag >= latest).count()
                >= needed
        };
        self.gather_until(&self.all(), needed, enough, |link| link.report()).await
    }
}

/// The first of `answers` that at least `needed` of them equal.
pub(crate) fn agreed<T: PartialEq>(answers: &[(u32, T)], needed: usize) -> Option<&T> {
    let all = || answers.iter().map(|(_, answer)| answer);
    all().find(|&answer| all().filter(|&other| other == answer).count() >= needed)
}

/// The highest version in `statuses`.
pub(crate) fn latest(statuses: &[(u32, ModelStatus)]) -> u64 {
    statuses.iter().map(|(_, status)| status.version).max().unwrap_or(0)
}

/// Waits between tries: ever longer, at random, and not past a deadline.
pub(crate) struct Backoff {
    start: Instant,
    limit: Duration,
    next: Duration,
}

impl Backoff {
    const LONGEST: Duration = Duration::from_millis(500);

    pub fn new(limit: Duration) -> Self {
        Self { start: Instant::now(), limit, next: Duration::from_millis(10) }
    }

    /// Whether there was time left to wait.
    pub async fn wait(&mut self) -> bool {
        let left = self.limit.saturating_sub(self.start.elapsed());
        sleep(self.next.mul_f64(rand::random_range(0.5..1.5)).min(left)).await;
        self.next = Self::LONGEST.min(2 * self.next);
        !left.is_zero()
    }

    /// The same after a `pause`. If that would pass the deadline, it does not wait at all.
    pub async fn wait_after(&mut self, pause: Duration) -> bool {
        if pause >= self.limit.saturating_sub(self.start.elapsed()) {
            return false;
        }
        sleep(pause).await;
        // Those who were told the same pause should not all come back at once.
        self.wait().await;
        true
    }
}
