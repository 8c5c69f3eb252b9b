//! Guarded models on real nodes.

mod cheating;
mod cohorts;
mod commands;
mod files;
mod losses;
mod owner;
mod rounds;
mod size;
mod stalling;

use pruw_tests::{Lab, Model, guarded_options, random_weights};

/// Not a multiple of a row, so that the last one has padding.
const LEN: usize = 402;

async fn small(lab: &Lab, name: &str, write_rate: f64, collusion: u32, spare: u32) -> Model {
    lab.create(name, &random_weights(LEN, 7), guarded_options(write_rate, collusion, spare)).await
}

fn wipe(lab: &mut Lab, node: u32) {
    lab.kill(node);
    std::fs::remove_dir_all(lab.node_dir(node).join("data")).unwrap();
    lab.restart(node).unwrap();
}

/// Asserts that every node has the clear model's latest version.
async fn assert_sound(model: &Model) {
    let version = model.check().await;
    let verified = model.owner.verify().await.unwrap();
    assert_eq!((verified.version, verified.findings), (version, Vec::new()));
}
