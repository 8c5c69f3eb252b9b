//! The conductor's own metrics. Anyone may read them, so they name no model and no address.

use std::{sync::atomic::AtomicU64, time::Duration};

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use pruw_client::{Committed, ErrorCode, NodeState, OpenRound, Plan, Status};

use crate::reading::is_known;

type Labelled<M> = Family<[(&'static str, String); 1], M>;
type Seconds = Gauge<f64, AtomicU64>;

pub(crate) struct Metrics {
    rounds: Counter,
    included: Counter,
    dropped: Counter,
    failures: Labelled<Counter>,
    close_time: Histogram,
    version: Gauge,
    waiting: Gauge,
    available: Gauge,
    current: Labelled<Gauge>,
    capacity: Gauge,
    node_capacity: Labelled<Gauge>,
    phase: Labelled<Seconds>,
    closing: Seconds,
    waits: Family<[(&'static str, String); 2], Gauge>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            rounds: Counter::default(),
            included: Counter::default(),
            dropped: Counter::default(),
            failures: Family::default(),
            close_time: Histogram::new(exponential_buckets(0.005, 3.0, 10)),
            version: Gauge::default(),
            waiting: Gauge::default(),
            available: Gauge::default(),
            current: Family::default(),
            capacity: Gauge::default(),
            node_capacity: Family::default(),
            phase: Family::default(),
            closing: Gauge::default(),
            waits: Family::default(),
        }
    }
}

impl Metrics {
    pub fn count_round(&self, round: &Committed, took: Duration) {
        self.rounds.inc();
        self.included.inc_by(round.included.len() as u64);
        self.dropped.inc_by(round.dropped_count.into());
        self.close_time.observe(took.as_secs_f64());
        self.version.set(round.version as i64);
    }

    pub fn count_failure(&self, code: ErrorCode) {
        self.failures.get_or_create(&[("code", code.name())]).inc();
    }

    pub fn observe(&self, status: &Status) {
        if is_known(status) {
            self.version.set(status.version as i64);
        }
        self.waiting.set(status.staged.into());
        self.available.set(status.available.into());
        for node in &status.nodes {
            let current = node.state == NodeState::Current;
            let label = [("node", node.node.to_string())];
            self.current.get_or_create(&label).set(current.into());
            if let Some(capacity) = node.capacity {
                self.node_capacity.get_or_create(&label).set(capacity.into());
            }
        }
        if let Some(capacity) = status.capacity {
            self.capacity.set(capacity.into());
        }
        self.observe_round(status.open_round.as_ref());
    }

    /// Only the present phase and waits have a series, so an alert on one ends with it.
    fn observe_round(&self, round: Option<&OpenRound>) {
        self.phase.clear();
        self.waits.clear();
        self.closing.set(seconds(round.and_then(|round| round.closing_ms).unwrap_or(0)));
        let Some(round) = round else { return };
        self.phase
            .get_or_create(&[("phase", round.phase.to_string())])
            .set(seconds(round.phase_ms));
        for wait in &round.waits_for {
            let node = wait.node.map(|node| node.to_string()).unwrap_or_default();
            self.waits.get_or_create(&[("node", node), ("reason", wait.reason.to_string())]).set(1);
        }
    }

    pub fn registry(&self, plan: &Plan) -> Registry {
        let mut registry = Registry::with_prefix("pruw");
        let own = registry.sub_registry_with_prefix("conductor");
        own.register("rounds", "Rounds closed by this process", self.rounds.clone());
        own.register("updates_included", "Updates that they added", self.included.clone());
        own.register("updates_dropped", "Updates that they left out", self.dropped.clone());
        own.register("close_failures", "Closes that failed", self.failures.clone());
        own.register_with_unit("close", "Time to close", Unit::Seconds, self.close_time.clone());
        own.register("version", "The model's version", self.version.clone());
        own.register("updates_waiting", "Updates in the open round", self.waiting.clone());
        own.register("available", "Whether enough nodes are current", self.available.clone());
        own.register("node_current", "Whether a node is current", self.current.clone());
        own.register("round_capacity", "The most updates in a round", self.capacity.clone());
        own.register("node_capacity", "The same at one node", self.node_capacity.clone());
        own.register_with_unit(
            "phase",
            "The open round's time in its phase",
            Unit::Seconds,
            self.phase.clone(),
        );
        own.register_with_unit(
            "closing",
            "The time since its close began",
            Unit::Seconds,
            self.closing.clone(),
        );
        own.register("waits_for", "What the open round waits for", self.waits.clone());
        let stored = ConstGauge::new(plan.node_bytes as i64);
        own.register_with_unit("node_storage", "The model on each node", Unit::Bytes, stored);
        registry
    }
}

fn seconds(ms: u64) -> f64 {
    Duration::from_millis(ms).as_secs_f64()
}
