//! The node's own metrics. Anyone may read them, so they name no model, and give no exact size.

use std::{fmt, sync::Arc};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::gauge::ConstGauge,
    registry::Registry,
};

use crate::{
    folders::bytes_under,
    metrics::Metrics,
    node::Node,
    store::{free_bytes, longest_wait},
};

pub(super) fn registry(node: &Arc<Node>) -> Registry {
    let Metrics { staged, syncs, rounds, included, dropped } = &node.catalog.shared.metrics;
    let mut registry = Registry::with_prefix("pruw");
    registry.register("rounds", "Rounds applied", rounds.clone());
    registry.register("updates_staged", "Updates staged", staged.clone());
    registry.register("updates_included", "Updates added to a model", included.clone());
    registry.register("updates_dropped", "Updates left out of their round", dropped.clone());
    registry.register("disk_syncs", "Flushes of a model's log", syncs.clone());
    registry.register_collector(Box::new(Gauges(node.clone())));
    registry
}

/// What a size is rounded to: a sixteenth to an eighth of it, and at least 1 MiB. Its exact growth
/// in a round would tell how many positions the round wrote.
fn grain(bytes: u64) -> u64 {
    (bytes.next_power_of_two() / 16).max(1 << 20)
}

fn rounded_up(bytes: u64) -> u64 {
    bytes.next_multiple_of(grain(bytes))
}

fn rounded_down(bytes: u64) -> u64 {
    bytes - bytes % grain(bytes)
}

struct Gauges(Arc<Node>);

impl fmt::Debug for Gauges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Gauges")
    }
}

impl Collector for Gauges {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let catalog = &self.0.catalog;
        let slots = catalog.models();
        let conditions = slots.iter().map(|slot| slot.condition());
        let serving: Vec<_> = conditions.filter(|condition| !condition.troubled).collect();
        let open = slots.iter().filter(|slot| slot.is_open()).count();
        for (name, help, value) in [
            ("models", "Models held.", slots.len() as u64),
            ("models_serving", "Models with no known damage or failure.", serving.len() as u64),
            ("models_open", "Models in memory.", open as u64),
            (
                "updates_waiting",
                "Updates in open rounds.",
                serving.iter().map(|condition| u64::from(condition.staged)).sum(),
            ),
            (
                "matrix_cache_bytes",
                "Matrices in memory.",
                rounded_up(catalog.shared.matrices.bytes()),
            ),
            (
                "disk_used_bytes",
                "The size of the node's data.",
                rounded_up(bytes_under(&catalog.root)),
            ),
            (
                "disk_planned_bytes",
                "The size that training will bring it to.",
                serving.iter().map(|condition| condition.planned_bytes).sum(),
            ),
            (
                "disk_free_bytes",
                "Free space on its disk.",
                rounded_down(free_bytes(&catalog.root).unwrap_or(0)),
            ),
            (
                "disk_wait_seconds",
                "The longest call to the disk under way.",
                longest_wait().as_secs(),
            ),
        ] {
            let gauge = ConstGauge::new(value as i64);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        Ok(())
    }
}
