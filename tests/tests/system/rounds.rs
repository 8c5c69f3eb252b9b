//! Rounds and reads through the SDK, with nothing going wrong.

use pruw_client::{ErrorKind, NodeState, Outcome, RotateOptions, Scheme};
use pruw_tests::{Lab, random_weights, scheme_options, vector};

#[tokio::test]
async fn every_scheme_adds_exactly_and_survives_a_restart() {
    let mut lab = Lab::new(7);
    for scheme in Scheme::ALL {
        let mut model =
            lab.create(scheme.name(), &random_weights(203, 1), scheme_options(scheme, 0)).await;
        let mut follower = model.trainer();
        follower.sync().await.unwrap();
        for round in 1..=6 {
            assert_eq!(model.round(round).await.version, round);
            if round % 3 == 0 {
                lab.restart_all();
                assert!(follower.sync().await.unwrap().exact);
                assert_eq!(follower.fixed_point().unwrap(), model.clear);
            } else {
                assert!(!follower.sync_top().await.unwrap().exact);
            }
        }
        assert_eq!(model.check().await, 6);
        assert_eq!(model.owner.verify().await.unwrap().findings, []);
    }
}

#[tokio::test]
async fn a_top_read_returns_what_was_written_most_and_later_the_rest() {
    let lab = Lab::new(4);
    let mut options = scheme_options(Scheme::Case1, 0);
    options.plan.settings.read_rate = 0.125;
    let model = lab.create("m", &vector(&[0.0; 8]), options).await;
    let (mut reader, mut seen) = (model.trainer(), Vec::new());
    reader.sync().await.unwrap();
    for places in [[[1, 6], [1, 6], [1, 4]], [[0, 6], [2, 3], [5, 7]]] {
        for written in places {
            let delta: Vec<f32> =
                (0..8).map(|place| if written.contains(&place) { 1.0 } else { 0.0 }).collect();
            model.trainer().submit(&vector(&delta), 1.0).await.unwrap();
        }
        model.conductor().commit().await.unwrap();
        reader.sync_top().await.unwrap();
        seen.push(reader.weights().unwrap().get("w").unwrap().to_f64());
    }
    assert_eq!(
        seen,
        [[0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0], [0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 3.0, 0.0]]
    );
}

#[tokio::test]
async fn error_feedback_delivers_the_whole_delta_over_the_rounds() {
    let lab = Lab::new(3);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.min_updates = 1;
    let model = lab.create("m", &vector(&[0.0; 64]), options).await;
    let (mut trainer, delta) = (model.trainer(), random_weights(64, 3));
    for step in [delta.clone(), vector(&[0.0; 64]), vector(&[0.0; 64]), vector(&[0.0; 64])] {
        let receipt = trainer.submit(&step, 1.0).await.unwrap().receipt;
        assert_eq!(trainer.outcome(&receipt).await.unwrap(), Outcome::Pending);
        model.conductor().commit().await.unwrap();
        assert_eq!(trainer.sync().await.unwrap().settled, [(receipt, Outcome::Included)]);
    }
    let error = trainer.weights().unwrap().minus(&delta).unwrap().get("w").unwrap().to_f64();
    assert!(error.iter().all(|error| error.abs() <= 2f64.powi(-21)));
}

#[tokio::test]
async fn a_model_goes_through_repair_rotation_and_deletion() {
    let mut lab = Lab::new(7);
    let mut model =
        lab.create("m", &random_weights(100, 1), scheme_options(Scheme::Case1, 0)).await;
    model.round(1).await;
    lab.kill(2);
    std::fs::remove_dir_all(lab.node_dir(2).join("data")).unwrap();
    lab.restart(2).unwrap();
    let repaired = model.owner.repair().await.unwrap().repaired;
    assert_eq!(
        repaired.iter().map(|found| (found.node, found.state)).collect::<Vec<_>>(),
        [(2, NodeState::Empty)]
    );
    model.round(2).await;

    let (mut stale, mut options) = (model.trainer(), RotateOptions::default());
    options.plan = Some(scheme_options(Scheme::Case2, 1).plan);
    model.owner = model.owner.rotate(lab.path("new"), options).await.unwrap().owner;
    assert_eq!(stale.sync().await.unwrap_err().kind(), ErrorKind::Key);
    model.round(3).await;
    assert_eq!(model.check().await, 3);

    model.owner.delete().await.unwrap();
    assert!(model.trainer().sync().await.unwrap_err().to_string().contains("no model named m"));
    assert_eq!(
        std::fs::read_dir(lab.node_dir(1).join("data/store")).unwrap().count(),
        1,
        "only FORMAT is left"
    );
}
