//! A conductor that breaks the protocol, to show that the fault test would notice.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pruw_client::Scheme;
use pruw_tests::Reply;
use rand::{SeedableRng, rngs::StdRng};
use serde_json::Value;
use tokio::runtime::Runtime;

use super::{super::lose, Cluster, World};

/// A seal's answer without its vote. A conductor that gets these mixes the round again, where it
/// should finish the attempt that may have been chosen.
fn without_vote(reply: Reply) -> Reply {
    let Reply::Answer(status, headers, body) = reply else { return reply };
    let mut inventory: Value = serde_json::from_slice(&body).unwrap();
    inventory["accepted"] = Value::Null;
    Reply::Answer(status, headers, inventory.to_string().into())
}

/// One conductor gets its attempt applied at node 1 alone, and the next does not hear that node.
/// Returns what the fault test has against the result.
fn verdict(mixes_again: bool) -> Option<String> {
    let runtime = Runtime::new().unwrap();
    let cluster = Cluster { scheme: Scheme::Direct, nodes: 4, spare: 1, kind: super::Kind::Mixed };
    let mut world = World::new(&runtime, cluster, StdRng::seed_from_u64(0));
    world.network.calm();
    let mut reader = world.model.trainer();
    runtime.block_on(reader.sync()).unwrap();
    world.ledger.saw(0, reader.fixed_point().unwrap());
    world.drain();
    let lab = world.lab.lock();
    for id in 0..2 {
        lab.run(&super::actors::push(id)).ok();
    }
    lose(&lab, |request| request.node > 1 && request.path.ends_with("/apply"));
    runtime.block_on(world.model.conductor().commit()).unwrap_err();
    lab.intercept(move |request| async move {
        match request.node {
            1 => Reply::bad_gateway(),
            _ if mixes_again && request.path.ends_with("/seal") => {
                without_vote(request.forward().await)
            }
            _ => request.forward().await,
        }
    });
    runtime.block_on(world.model.conductor().commit()).unwrap();
    lab.stop_intercepting();
    drop(lab);
    let judged = catch_unwind(AssertUnwindSafe(|| world.judge()));
    judged.err().map(|complaint| *complaint.downcast().unwrap())
}

#[test]
fn two_attempts_that_are_both_applied_are_caught() {
    assert_eq!(verdict(false), None);
    let complaint = verdict(true).expect("it went unnoticed");
    assert!(complaint.contains("(1, Damaged)"), "{complaint}");
}
