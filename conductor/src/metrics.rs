//! The conductor's own metrics. Anyone may read them, so they name no model and no address.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use pruw_client::{Committed, ErrorCode, NodeState, Plan, Status};

use crate::reading::is_known;

type Labelled<M> = Family<[(&'static str, String); 1], M>;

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
            self.current.get_or_create(&[("node", node.node.to_string())]).set(current.into());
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
        let stored = ConstGauge::new(plan.node_bytes as i64);
        own.register_with_unit("node_storage", "The model on each node", Unit::Bytes, stored);
        registry
    }
}
