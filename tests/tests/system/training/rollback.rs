//! A rollback holds: no residual brings back what it has undone.

use pruw_client::{Base, ErrorKind, SubmitOptions, Trainer, Warning};
use pruw_tests::{Lab, Model, vector};

use super::{options, read};

const LEN: usize = 16;

async fn round(model: &Model, trainer: &mut Trainer, change: f32, weight: f64) -> Vec<Warning> {
    let mut warnings = trainer.sync().await.unwrap().warnings;
    warnings.extend(trainer.submit(&vector(&[change; LEN]), weight).await.unwrap().warnings);
    model.conductor().commit().await.unwrap();
    warnings
}

fn rollbacks(warnings: &[Warning]) -> usize {
    warnings.iter().filter(|warning| matches!(warning, Warning::RolledBack { .. })).count()
}

async fn total(model: &Model) -> f32 {
    read(&mut model.trainer(), "w").await.iter().sum()
}

#[tokio::test]
async fn residuals_of_undone_rounds_are_dropped_and_older_ones_are_kept() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; LEN]), options(0.25)).await;
    let [mut early, mut bad, mut honest] = [(); 3].map(|()| model.trainer());
    round(&model, &mut early, 1.0, 1.0).await;
    round(&model, &mut bad, 0.0625, 1000.0).await;
    round(&model, &mut honest, -8.0, 1.0).await;
    model.owner.rollback(1).await.unwrap();
    assert_eq!(total(&model).await, 4.0);

    let mut restarted = model.trainer();
    restarted.restore_state(&bad.export_state()).unwrap();
    for trainer in [&mut restarted, &mut honest] {
        assert_eq!(rollbacks(&round(&model, trainer, 0.0, 1.0).await), 1);
        assert_eq!(rollbacks(&round(&model, trainer, 0.0, 1.0).await), 0);
    }
    assert_eq!(total(&model).await, 4.0);
    assert_eq!(rollbacks(&round(&model, &mut early, 0.0, 1.0).await), 0);
    assert_eq!(total(&model).await, 8.0);
}

#[tokio::test]
async fn a_trainer_that_never_reads_drops_its_residual_and_its_staged_update_too() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; LEN]), options(0.25)).await;
    let mut blind = model.trainer();
    blind.submit(&vector(&[8.0; LEN]), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
    blind.submit(&vector(&[8.0; LEN]), 1.0).await.unwrap();
    model.owner.rollback(0).await.unwrap();
    // It may hear of the rollback only after a rotation.
    let owner = model.owner.rotate(lab.path("new"), Default::default()).await.unwrap().owner;
    let model = Model { owner, ..model };
    let state = blind.export_state();
    let mut blind = model.trainer();
    blind.restore_state(&state).unwrap();

    let submitted = blind.submit(&vector(&[0.25; LEN]), 1.0).await.unwrap();
    assert_eq!(rollbacks(&submitted.warnings), 1);
    model.conductor().commit().await.unwrap();
    assert_eq!(total(&model).await, 1.0);
}

#[tokio::test]
async fn a_delta_that_was_trained_from_an_undone_version_is_refused() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; LEN]), options(0.25)).await;
    round(&model, &mut model.trainer(), 8.0, 1.0).await;
    let mut slow = model.trainer();
    slow.sync().await.unwrap();
    model.owner.rollback(0).await.unwrap();
    let delta = vector(&[-8.0; LEN]);
    let error = slow.submit(&delta, 1.0).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Conflict);
    assert!(error.to_string().contains("which round 2 has undone"), "{error}");
    let mut named = SubmitOptions::default();
    named.base = Base::Version(1);
    model.trainer().submit_with(&delta, 1.0, named).await.unwrap_err();

    round(&model, &mut slow, 0.0, 1.0).await;
    assert_eq!(total(&model).await, 0.0);
}
