//! Nodes that are restored from a backup, and more lost disks than a repair can make up for.

use std::{fs, process::Command};

use pruw_client::{ErrorCode, ErrorKind, Outcome, SubmitOptions};
use pruw_core::ids::Digest;
use pruw_tests::{Lab, Reply, random_weights};

use super::{LEN, assert_sound, small, wipe};

fn copy_data(lab: &Lab, node: u32, from: &str, to: &str) {
    let [from, to] = [from, to].map(|name| lab.node_dir(node).join(name));
    let _ = fs::remove_dir_all(&to);
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

fn back_up(lab: &mut Lab) {
    lab.stop();
    lab.nodes().for_each(|node| copy_data(lab, node, "data", "backup"));
    lab.restart_all();
}

fn restore(lab: &mut Lab) {
    lab.stop();
    for node in lab.nodes() {
        copy_data(lab, node, "backup", "data");
        fs::write(lab.node_dir(node).join("data/RESTORED"), "").unwrap();
    }
    lab.restart_all();
}

#[tokio::test]
async fn after_a_restore_no_update_read_or_key_from_the_lost_history_is_any_good() {
    let mut lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    model.round(1).await;
    let (saved, conductor) = (model.clear.clone(), model.conductor());
    let mut trainers = [0, 1, 2].map(|number| model.writer(number));
    let mut files = Vec::new();
    for trainer in &mut trainers {
        trainer.sync().await.unwrap();
        files.push(trainer.seal(&random_weights(LEN, 1), 0.5).unwrap());
    }
    // Two updates are in the backup. The third joins them, and the round closes.
    for sealed in &files[..2] {
        conductor.stage(&sealed.bytes).await.unwrap();
    }
    back_up(&mut lab);
    conductor.stage(&files[2].bytes).await.unwrap();
    conductor.commit().await.unwrap();
    let lost_read = conductor.publish(None).await.unwrap();
    trainers[2].receive(&lost_read).unwrap();
    model.owner.enroll_in_cohort(&["late", "later"], "c", 2).await.unwrap();
    model.owner.revoke("t7").await.unwrap();

    restore(&mut lab);
    assert_eq!(conductor.commit().await.unwrap_err().code(), Some(ErrorCode::Paused));
    let version = model.owner.restored(Some(2)).await.unwrap().version;
    model.clear = saved;
    assert_eq!(model.check().await, version);
    let status = conductor.status().await.unwrap();
    assert_eq!((status.staged, status.cohorts[0].members.len()), (0, 2));
    assert_eq!(model.writer(7).sync().await.unwrap_err().code(), Some(ErrorCode::KeyRevoked));
    for sealed in &files {
        conductor.stage(&sealed.bytes).await.unwrap_err();
    }

    let receipt = files[0].submitted.receipt;
    let sent = trainers[0].sent(&receipt).unwrap();
    assert_eq!(trainers[0].sync().await.unwrap().settled, [(receipt, Outcome::LOST)]);
    let next = trainers[0].seal(&random_weights(LEN, 1), 0.0).unwrap().submitted.receipt;
    assert!(trainers[0].sent(&next).unwrap().iter().all(|value| !sent.contains(value)));
    // This trainer's copy is of a version that the model no longer has.
    trainers[2].sync().await.unwrap();
    assert_eq!(trainers[2].fixed_point().unwrap(), model.clear);
    assert_eq!(trainers[2].receive(&lost_read).unwrap_err().kind(), ErrorKind::Conflict);
    model.round(2).await;
    assert_sound(&model).await;
}

#[tokio::test]
async fn what_a_lost_update_took_from_the_residual_is_not_sent_again_though_it_was_given_up() {
    let mut lab = Lab::new(4);
    let model = small(&lab, "m", 0.25, 1, 0).await;
    let mut trainer = model.writer(0);
    let delta = random_weights(LEN, 1);
    trainer.submit(&delta, 0.5).await.unwrap();
    model.push(1).await;
    model.conductor().commit().await.unwrap();
    trainer.sync().await.unwrap();
    back_up(&mut lab);
    let mut options = SubmitOptions::default();
    options.terms = Some(Digest([7; 32]));
    let receipt = trainer.seal_with(&delta, 0.0, options).unwrap().submitted.receipt;
    let sent = trainer.sent(&receipt).unwrap();
    assert!(trainer.give_up(&receipt).unwrap() && !sent.is_empty());

    restore(&mut lab);
    model.owner.restored(Some(2)).await.unwrap();
    assert_eq!(trainer.sync().await.unwrap().settled, [(receipt, Outcome::LOST)]);
    let next = trainer.seal(&delta, 0.0).unwrap().submitted.receipt;
    let next = trainer.sent(&next).unwrap();
    assert!(!next.is_empty() && next.iter().all(|value| !sent.contains(value)));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_too_few_nodes_left_only_the_explicit_flag_goes_on_and_in_a_new_epoch() {
    let mut lab = Lab::proxied(4).await;
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    model.round(1).await;
    wipe(&mut lab, 4);
    assert_eq!(model.owner.repair_accepting_loss().await.unwrap().lost, None);

    // The round is opened, and only node 1 applies it.
    let mut trainer = model.writer(0);
    let receipt = trainer.submit(&random_weights(LEN, 1), 0.5).await.unwrap().receipt;
    let file = trainer.sealed(&receipt).unwrap();
    model.push(1).await;
    lab.intercept(async |exchange| match exchange.path.ends_with("/apply") && exchange.node != 1 {
        true => Reply::bad_gateway(),
        false => exchange.forward().await,
    });
    model.conductor().commit().await.unwrap_err();
    // Node 1 then passes for one of release 2, which could not be told of a new epoch.
    lab.intercept(async |exchange| match exchange.forward().await {
        Reply::Answer(status, headers, body)
            if exchange.node == 1 && exchange.path.ends_with("/m") =>
        {
            let mut report: serde_json::Value = serde_json::from_slice(&body).unwrap();
            report.as_object_mut().unwrap().remove("recovery");
            Reply::Answer(status, headers, report.to_string().into())
        }
        reply => reply,
    });
    wipe(&mut lab, 3);
    wipe(&mut lab, 4);
    model.owner.repair().await.unwrap_err();
    let repaired = model.owner.repair_accepting_loss().await.unwrap();
    let lost = repaired.lost.unwrap();
    assert_eq!((lost.round, lost.applied_rounds, repaired.version), (2, 1, 2));
    model.conductor().stage(&file).await.unwrap_err();
    assert_eq!(trainer.wait(&receipt).await.unwrap(), Outcome::LOST);
    model.round(2).await;
    assert_sound(&model).await;
}

#[tokio::test]
async fn the_round_after_a_repair_includes_what_only_the_repaired_node_holds() {
    let mut lab = Lab::new(5);
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    lab.kill(1);
    model.round(1).await;
    lab.restart(1).unwrap();
    model.owner.repair().await.unwrap();
    for number in 0..8 {
        let (_, sent) = model.push(number).await;
        model.add(&sent);
    }
    let conductor = model.conductor();
    assert!(conductor.status().await.unwrap().nodes[0].staged > Some(0));
    assert_eq!(conductor.commit().await.unwrap().included.len(), 8);
    assert_sound(&model).await;
}
