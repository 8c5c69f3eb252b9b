//! Nothing that an owner does to a model gives any of its privacy budget back.

use pruw_client::{RotateOptions, Scheme, Warning};
use pruw_tests::{Lab, Model, random_weights, scheme_options};
use serde_json::Value;

use super::{
    super::{LEN, Raw, lose, mend, wipe},
    options, refusal, round,
};

async fn private(lab: &Lab, rounds: u32) -> Model {
    lab.create("m", &random_weights(LEN, 1), options(Scheme::Direct, 1, 2.0, rounds)).await
}

/// Asserts each node's own count, and that of the status.
async fn assert_spent(model: &Model, rounds: u32) {
    let raw = Raw::new(model.owner.key());
    for node in 1..=model.owner.key().params().nodes {
        let report: Value =
            serde_json::from_slice(&raw.call("GET", node, "", vec![]).await).unwrap();
        assert_eq!(report["spent_rounds"], rounds, "node {node}");
    }
    assert_eq!(model.owner.status().await.unwrap().privacy.unwrap().spent_rounds, rounds);
}

#[tokio::test]
async fn restarts_repairs_and_rotations_keep_what_is_spent() {
    let mut lab = Lab::new(3);
    let mut model = private(&lab, 2).await;
    assert_eq!(model.owner.status().await.unwrap().privacy.unwrap().spent_epsilon, 0.0);
    round(&mut model).await;
    lab.restart_all();
    assert_spent(&model, 1).await;
    wipe(&mut lab, 1);
    assert_eq!(mend(&model).await, [1]);
    assert_spent(&model, 1).await;

    let before = model.owner.key().rules();
    model.owner = model.owner.rotate(lab.path("a"), RotateOptions::default()).await.unwrap().owner;
    assert_eq!(model.owner.key().rules(), before);
    round(&mut model).await;
    model.owner = model.owner.rotate(lab.path("b"), RotateOptions::default()).await.unwrap().owner;
    assert_spent(&model, 2).await;
    let key = model.owner.enroll("ada").await.unwrap();
    assert_eq!(refusal(&key, 3).await.unwrap(), "budget_spent");

    // Options that were not made from the key say nothing of the budget, or of what is spent.
    let mut afresh = RotateOptions::default();
    afresh.plan = Some(scheme_options(Scheme::Direct, 1).plan);
    let refused = model.owner.rotate(lab.path("c"), afresh.clone()).await.unwrap_err();
    assert!(refused.to_string().contains("cannot end differential privacy"), "{refused}");
    afresh.plan = Some(options(Scheme::Direct, 1, 2.0, 9).plan);
    let refused = model.owner.rotate(lab.path("c"), afresh).await.unwrap_err();
    assert!(refused.to_string().contains("leaves nothing"), "{refused}");
    model.check().await;
}

#[tokio::test]
async fn a_node_that_is_caught_up_counts_the_rounds_that_it_missed() {
    let mut lab = Lab::proxied(3).await;
    lab.set_limit("kept_rounds", 4);
    let mut model = private(&lab, 30).await;
    let mut spent = 0;
    // The first absence is made up from the rounds' sums, and the second from the storage.
    for missed in [2, 18] {
        lose(&lab, |request| request.node == 3 && !request.path.ends_with("/grants"));
        for _ in 0..missed {
            round(&mut model).await;
        }
        lab.stop_intercepting();
        assert_eq!(model.conductor().heal().await.unwrap().caught_up, [3]);
        spent += missed;
        assert_spent(&model, spent).await;
    }
}

#[tokio::test]
async fn rounds_that_are_given_up_as_lost_stay_spent() {
    let mut lab = Lab::proxied(3).await;
    let mut model = private(&lab, 4).await;
    round(&mut model).await;
    let survives = model.clear.clone();
    lose(&lab, |request| request.node == 3 && !request.path.ends_with("/grants"));
    round(&mut model).await;
    round(&mut model).await;
    lab.stop_intercepting();
    wipe(&mut lab, 1);
    let lost = model.owner.repair_accepting_loss().await.unwrap().lost.unwrap();
    model.clear = survives;
    // The two rounds count as empty, so that none of their updates can be added again.
    assert_eq!((lost.applied_rounds, model.check().await), (2, 3));
    assert_spent(&model, 3).await;
    round(&mut model).await;
    let key = model.owner.enroll("ada").await.unwrap();
    assert_eq!(refusal(&key, 5).await.unwrap(), "budget_spent");
}

#[tokio::test]
async fn a_budget_that_a_rotation_brings_starts_there_and_says_so() {
    let lab = Lab::new(3);
    let mut model =
        lab.create("m", &random_weights(LEN, 1), scheme_options(Scheme::Direct, 1)).await;
    model.round(1).await;
    let mut rotation = RotateOptions::default();
    rotation.plan = Some(options(Scheme::Direct, 1, 2.0, 1).plan);
    let rotated = model.owner.rotate(lab.path("next"), rotation).await.unwrap();
    assert!(matches!(rotated.warnings[..], [Warning::UnprotectedRounds { rounds: 1, .. }]));
    model.owner = rotated.owner;
    assert_spent(&model, 0).await;
    round(&mut model).await;
    assert_spent(&model, 1).await;
}
