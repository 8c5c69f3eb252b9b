//! What the owner does to a guarded model.

use std::fs;

use pruw_client::{DropReason, ErrorCode, NodeState, Outcome, RotateOptions, Scheme, Trainer};
use pruw_tests::{Lab, Reply, quick, random_weights, scheme_options};

use super::{LEN, assert_sound, small, wipe};

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_disk_is_rebuilt_also_when_its_round_has_a_certificate() {
    let mut lab = Lab::proxied(4).await;
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    model.round(1).await;
    wipe(&mut lab, 2);
    let repaired = model.owner.repair().await.unwrap().repaired;
    assert_eq!((repaired[0].node, repaired[0].state), (2, NodeState::Empty));
    model.round(2).await;

    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    lab.intercept(async |exchange| {
        if exchange.path.ends_with("/open") {
            Reply::bad_gateway()
        } else {
            exchange.forward().await
        }
    });
    model.conductor().commit().await.unwrap_err();
    lab.stop_intercepting();
    wipe(&mut lab, 1);
    assert_eq!(model.owner.repair().await.unwrap().version, 3);
    model.round(3).await;
    assert_sound(&model).await;
    // The rebuilt nodes were handed the kept sums too.
    lab.kill(4);
    assert_eq!(model.owner.pull(Some(0)).await.unwrap().version, 0);
}

#[tokio::test]
async fn a_rollback_restores_a_version_and_trainers_forget_what_they_kept() {
    let lab = Lab::new(5);
    for (name, write_rate) in [("sparse", 0.25), ("dense", 1.0)] {
        let mut model = small(&lab, name, write_rate, 1, 1).await;
        model.round(1).await;
        let (good, weights) = (model.clear.clone(), model.owner.pull(None).await.unwrap().weights);
        let mut trainer = model.writer(7);
        trainer.sync().await.unwrap();
        trainer.submit(&random_weights(LEN, 9), 1.0).await.unwrap();
        model.round(2).await;
        assert_eq!(model.owner.pull(Some(1)).await.unwrap().weights, weights);
        assert_eq!(model.owner.rollback(1).await.unwrap().version, 3);
        model.clear = good;
        trainer.sync().await.unwrap();
        assert_eq!(trainer.fixed_point().unwrap(), model.clear);
        let receipt = trainer.submit(&random_weights(LEN, 9), 0.0).await.unwrap().receipt;
        assert_eq!(trainer.sent(&receipt).unwrap(), []);
        model.round(4).await;
        assert_sound(&model).await;
    }
}

#[tokio::test]
async fn a_rotation_guards_an_existing_model_and_its_trainers_go_on() {
    let lab = Lab::new(4);
    let mut model =
        lab.create("m", &random_weights(LEN, 1), scheme_options(Scheme::Case1, 0)).await;
    model.round(1).await;
    let mut key = model.owner.enroll("site").await.unwrap();
    let mut state = Trainer::new(&key).unwrap().export_state();
    for rotation in 0..2 {
        let mut trainer = Trainer::with_options(&key, quick()).unwrap();
        trainer.restore_state(&state).unwrap();
        let receipt = trainer.submit(&random_weights(LEN, 5), 0.5).await.unwrap().receipt;
        state = trainer.export_state();

        let mut options = RotateOptions::default();
        let mut plan = model.owner.plan_options();
        plan.guard();
        plan.set_write_rate(pruw_client::WriteRate::Fraction(0.25));
        options.plan = Some(plan);
        model.owner.rotate(lab.path("m"), options.clone()).await.unwrap_err();
        options.drop_staged = true;
        model.owner = model.owner.rotate(lab.path("m"), options).await.unwrap().owner;
        model.enroll().await;
        assert_eq!(trainer.sync().await.unwrap_err().code(), Some(ErrorCode::KeyRotated));

        key = model.owner.enroll("site").await.unwrap();
        let mut trainer = Trainer::with_options(&key, quick()).unwrap();
        trainer.restore_state(&state).unwrap();
        let rotated = Outcome::Dropped { reason: Some(DropReason::Rotated) };
        assert_eq!(trainer.sync().await.unwrap().settled, [(receipt, rotated)]);
        state = trainer.export_state();
        assert_eq!(model.round(2).await.version, 2 + rotation);
        assert_sound(&model).await;
    }
    let stored = fs::read_to_string(lab.path("m/conductor.key")).unwrap();
    assert!(stored.contains("\"format\": 3") && !stored.contains("read_secrets"));
}
