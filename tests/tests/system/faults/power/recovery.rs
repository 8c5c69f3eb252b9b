//! What people would do after a cut, and what they must find.

use std::{error::Error, path::Path};

use pruw::local::LocalCluster;
use pruw_client::{Conductor, Key, NodeState, Owner, Status, Trainer, Weights};
use pruw_tests::{http_client, program, quick};

use super::workload::{Done, Known, STATE, Step, UNIT, held_versions, run, weights};

type Checked<T = ()> = Result<T, Box<dyn Error>>;

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(otherwise().into()) }
}

/// Starts the nodes in `root`, whose power was cut during the first of `steps`.
pub async fn check(root: &Path, steps: &[Done]) -> Checked {
    let cluster = LocalCluster::open(root, program())?;
    let cut = &steps[0];
    nodes_kept_their_word(&cluster, &cut.before).await?;
    // Before the model exists, the one thing to check is that it can be made.
    let cut = if cut.step == Step::Boot { &steps[1] } else { cut };
    let after = cut.before.after(cut.step, &cut.input);
    let pushing = matches!(cut.step, Step::Push | Step::PushOnce);
    let repeated = match &cut.command {
        Some(line) if !pushing => run(&program(), root, line),
        _ => Ok(()),
    };
    // These refuse a repeat if all but their answer was done. The rest then shows that it was.
    if !matches!(cut.step, Step::Create | Step::Rotate | Step::Enroll) {
        repeated.clone()?;
    }
    // The conductor alone must finish a healing. The repair that follows would hide it if not.
    if cut.step == Step::Heal {
        run(&program(), root, &format!("verify --key {}", after.key_file("owner")))?;
    }
    let values = final_values(root, &after).await;
    let values = values.map_err(|why| format!("{why} {}", repeated.err().unwrap_or_default()))?;
    require(values == after.values || pushing && values == cut.before.values, || {
        "the model is not the sum of what was acknowledged".into()
    })?;
    if cut.before.enrolled && after.enrolled {
        Status::of(&Key::load(root.join("enrolled.key"))?, quick()).await?;
    }
    Ok(())
}

/// Each node by itself, before any other can make up for it.
async fn nodes_kept_their_word(cluster: &LocalCluster, known: &Known) -> Checked {
    let client = http_client();
    for node in cluster.nodes() {
        let ready = client.get(format!("{}/ready", cluster.url(node))).send().await?;
        let is_ready = ready.status().is_success();
        let answer = ready.text().await?;
        require(is_ready, || format!("node {node} is not ready: {answer}"))?;
    }
    let mut held = held_versions(cluster.dir(), known).await;
    // An interrupted rotation may have switched some nodes to the next key.
    held.extend(held_versions(cluster.dir(), &known.after(Step::Rotate, &[])).await);
    known.held.iter().try_for_each(|&(node, version)| {
        require(held.iter().any(|now| now.0 == node && now.1 >= version), || {
            format!("node {node} had acknowledged version {version}, and the nodes hold {held:?}")
        })
    })
}

/// Empties the residual of a trainer that has one update a round.
async fn empty_in_turn(trainer: &mut Trainer, conductor: &Conductor, nothing: &Weights) -> Checked {
    if !trainer.in_flight().is_empty() {
        conductor.commit().await?;
    }
    for _ in 0..2 {
        trainer.sync().await?;
        trainer.submit(nothing, 1.0).await?;
        conductor.commit().await?;
    }
    Ok(())
}

/// Sends all that the trainer's state holds, and reads the model in units.
async fn final_values(root: &Path, known: &Known) -> Checked<Vec<i32>> {
    let owner = Owner::with_options(&known.key(root, "owner")?, quick())?;
    // A workload leaves nodes behind or empty, but none damaged.
    let mended = owner.repair().await?;
    let damaged = mended.repaired.iter().any(|finding| finding.state == NodeState::Damaged);
    require(!damaged && mended.remaining.is_empty(), || format!("{mended:?}"))?;

    let conductor = Conductor::with_options(&known.key(root, "conductor")?, quick())?;
    let is_guarded = owner.key().is_guarded();
    let key =
        if is_guarded { owner.enroll("someone").await? } else { known.key(root, "trainer")? };
    let mut trainer = Trainer::with_options(&key, quick())?;
    trainer.keep_state(root.join(STATE))?;
    trainer.resume().await?;
    let nothing = weights(&vec![0; known.values.len()]);
    if is_guarded {
        empty_in_turn(&mut trainer, &conductor, &nothing).await?;
    }
    // What the first round drops goes back into the residual, for a second one.
    for _ in (0..2).filter(|_| !is_guarded) {
        trainer.submit(&nothing, 1.0).await?;
        trainer.submit(&nothing, 1.0).await?;
        if conductor.commit().await?.dropped_count == 0 {
            break;
        }
    }
    // A new reader, since the trainer's own copy would hide what the nodes have lost.
    let mut reader = Trainer::with_options(trainer.key(), quick())?;
    reader.sync().await?;
    trainer.sync().await?;
    require(trainer.fixed_point()? == reader.fixed_point()?, || {
        "the trainer's copy differs from the model".into()
    })?;
    let steps_per_unit = UNIT / owner.key().tensors()[0].step.unwrap();
    let in_units = |&steps: &i32| {
        let whole = steps % steps_per_unit as i32 == 0;
        whole.then_some(steps / steps_per_unit as i32).ok_or("the model is garbled".into())
    };
    reader.fixed_point()?.iter().map(in_units).collect()
}
