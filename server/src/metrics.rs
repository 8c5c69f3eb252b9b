//! What a node counts, over all its models.

use prometheus_client::metrics::counter::Counter;

#[derive(Default)]
pub(crate) struct Metrics {
    pub staged: Counter,
    pub syncs: Counter,
    pub rounds: Counter,
    pub included: Counter,
    pub dropped: Counter,
}

impl Metrics {
    pub fn count_round(&self, included: u64, dropped: u64) {
        self.rounds.inc();
        self.included.inc_by(included);
        self.dropped.inc_by(dropped);
    }
}
