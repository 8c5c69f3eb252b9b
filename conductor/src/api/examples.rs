//! The examples in the OpenAPI document. They are values of the real types, so they cannot drift.

use pruw_client::{DropReason, Dropped, Params, Plan, Scheme, Settings, Status, UpdateId};
use pruw_core::{
    api::via::{Delivered, Newest},
    guarded::{Epoch, Scope},
    ids::{Digest, InstanceId},
};
use pruw_http::Api;
use serde_json::json;

use super::{
    model::Model,
    rounds::{History, Round, Waited},
};

const PARAMETERS: u64 = 1000;

pub(super) fn add<S: Clone + Send + Sync + 'static>(api: Api<S>) -> Api<S> {
    let params = Params::new(Scheme::Case1, PARAMETERS, 4, 10, &Settings::default());
    let mut plan = Plan::of(params.expect("valid dimensions"), PARAMETERS);
    // The last digits of a logarithm differ between platforms, and the document must not.
    for figure in [
        &mut plan.leakage_bits,
        &mut plan.leakage_bound_bits,
        &mut plan.plain_leakage_bits,
        &mut plan.read_cost,
        &mut plan.write_cost,
    ] {
        *figure = (*figure * 1e3).round() / 1e3;
    }
    let nodes = [1, 2, 3, 4].map(|node| {
        let url = format!("https://node-{node}.example:7400");
        json!({"node": node, "url": url, "state": "current", "version": 7, "staged": 2})
    });
    let status = json!({
        "model": "digits", "version": 7, "staged": 2, "sealed": false, "available": true,
        "nodes": nodes, "capacity": 20_000,
        "open_round": {
            "phase": "collecting", "phase_ms": 41_000,
            "waits_for": [{"reason": "conductor", "detail": "it has enough updates to be closed"}],
        },
    });
    let status: Status = serde_json::from_value(status).expect("a whole status");
    let [first, second, third] = [0x1a, 0x2b, 0x3c].map(|byte| UpdateId([byte; 32]));
    let round = Round {
        round: 7,
        history: Digest::of("history", []),
        included: vec![first, second],
        rolled_back_to: None,
        dropped: vec![Dropped { id: third, reason: DropReason::Incomplete }],
        dropped_count: 1,
        keys: [(first, "clinic-a"), (second, "clinic-b"), (third, "trainer")]
            .map(|(id, name)| (id, name.parse().expect("a valid name")))
            .into(),
        decided_at_ms: 1_800_000_000_000,
        warnings: Vec::new(),
    };
    api.example(&Model {
        name: status.model.clone(),
        write_quorum: plan.params.write_quorum(),
        close_after_updates: Some(10),
        close_after_seconds: None,
        plan,
    })
    .example(&Delivered::new(8, first, vec![1, 2, 3, 4]))
    .example(&Newest::new(Scope { instance: InstanceId([0x4d; 16]), epoch: Epoch::FIRST }, 7))
    .example(&status)
    .example(&Waited { reached: true, status })
    .example(&round)
    .example(&History { rounds: vec![round], next_before: Some(7) })
}
