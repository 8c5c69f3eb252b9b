//! Updates under public terms, and giving one up.

use std::sync::Arc;

use parking_lot::Mutex;
use pruw_client::{Digest, Error, Outcome, Receipt, Scheme, SubmitOptions, Trainer, Weights};
use pruw_tests::{Exchange, Lab, Model, random_weights, vector};

use super::{LEN, lose, small, step};

fn under(byte: u8) -> SubmitOptions {
    let mut options = SubmitOptions::default();
    options.terms = Some(Digest([byte; 32]));
    options
}

fn is_upload(request: &Exchange) -> bool {
    request.path.split('?').next().unwrap().ends_with("/updates")
}

/// A whole number of steps at every place, most of which an update leaves in the residual.
fn dense(model: &Model, steps: impl Fn(usize) -> i32) -> (Weights, Vec<(usize, i32)>) {
    let values: Vec<f32> = (0..LEN).map(|place| steps(place) as f32 * step(model)).collect();
    (vector(&values), (0..LEN).map(|place| (place, steps(place))).collect())
}

fn restarted(model: &Model, trainer: &Trainer) -> Trainer {
    let mut restarted = model.trainer();
    restarted.restore_state(&trainer.export_state()).unwrap();
    restarted
}

/// Closes a round of this trainer's update and an empty one, under the same terms.
async fn close(model: &Model, options: SubmitOptions) {
    model.trainer().submit_with(&vector(&[0.0; LEN]), 1.0, options).await.unwrap();
    model.conductor().commit().await.unwrap();
}

/// Sends the whole residual: an owed update, and four of a quarter each.
async fn drain(model: &Model, trainer: &mut Trainer) {
    for _ in 0..5 {
        trainer.submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
    }
    model.conductor().commit().await.unwrap();
}

fn positions(trainer: &Trainer, receipt: &Receipt) -> Vec<u32> {
    trainer.seen_by(1, receipt).unwrap().into_iter().map(|(index, _)| index).collect()
}

#[tokio::test]
async fn terms_go_with_every_sending_also_after_a_restart() {
    let lab = Lab::proxied(2).await;
    let model = small(&lab, Scheme::Direct, 0).await;
    let queries = Arc::new(Mutex::new(Vec::new()));
    let record = queries.clone();
    lose(&lab, move |request| {
        let query = request.path.split_once('?').map(|(_, query)| query.to_owned());
        record.lock().extend(is_upload(request).then_some(query));
        is_upload(request) && request.node == 2
    });
    let mut trainer = model.trainer();
    trainer.submit_with(&random_weights(LEN, 1), 1.0, under(7)).await.unwrap_err();
    let mut trainer = restarted(&model, &trainer);
    trainer.resume().await.unwrap();
    assert_eq!(*queries.lock(), vec![Some(format!("terms={}", "07".repeat(32))); 3]);
    assert_eq!(trainer.terms(&trainer.in_flight()[0]), under(7).terms);
}

#[tokio::test]
async fn a_submit_that_is_given_up_and_dropped_leaves_nothing_behind() {
    let lab = Lab::proxied(2).await;
    let mut model = small(&lab, Scheme::Direct, 0).await;
    let (earlier, earlier_steps) = dense(&model, |place| place as i32);
    let (training, steps) = dense(&model, |place| 100 - 3 * place as i32);
    let mut trainer = model.trainer();
    let plain = trainer.submit(&earlier, 1.0).await.unwrap().receipt;
    assert!(matches!(trainer.give_up(&plain), Err(Error::Input(_))));
    trainer.sync().await.unwrap();
    close(&model, SubmitOptions::default()).await;
    trainer.sync().await.unwrap();
    assert!(!trainer.give_up(&plain).unwrap());

    // The submit's first update is late, and its second never reaches node 2.
    model.round(1).await;
    lose(&lab, |request| request.node == 2 && request.path.contains("/3/updates?terms=01"));
    trainer.submit_with(&training, 2.0, under(1)).await.unwrap_err();
    lab.stop_intercepting();
    let first = trainer.in_flight()[0];
    assert_eq!(first.round, 3);
    let mut trainer = restarted(&model, &trainer);
    assert!(trainer.give_up(&first).unwrap() && trainer.give_up(&first).unwrap());

    let mut trainer = restarted(&model, &trainer);
    let second = trainer.submit_with(&training, 1.0, under(2)).await.unwrap().receipt;
    assert_eq!(positions(&trainer, &second), positions(&trainer, &first));
    close(&model, under(2)).await;
    assert!(matches!(trainer.outcome(&first).await.unwrap(), Outcome::Dropped { .. }));
    drain(&model, &mut trainer).await;
    model.add(&earlier_steps);
    model.add(&steps);
    model.check().await;
}

#[tokio::test]
async fn a_submit_that_is_given_up_and_still_included_counts_whole() {
    let lab = Lab::new(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    let (training, steps) = dense(&model, |place| 1 + place as i32);
    let mut trainer = model.trainer();
    let receipt = trainer.submit_with(&training, 1.0, under(1)).await.unwrap().receipt;
    assert!(trainer.give_up(&receipt).unwrap());
    close(&model, under(1)).await;
    assert_eq!(trainer.outcome(&receipt).await.unwrap(), Outcome::Included);
    drain(&model, &mut trainer).await;
    model.add(&steps);
    model.check().await;
}

#[tokio::test]
async fn an_enrolled_trainer_sends_one_update_for_each_terms() {
    let lab = Lab::proxied(2).await;
    let model = small(&lab, Scheme::Direct, 0).await;
    let mut trainer = Trainer::new(&model.owner.enroll("a").await.unwrap()).unwrap();
    trainer.submit_with(&random_weights(LEN, 1), 1.0, under(1)).await.unwrap();
    let same = trainer.submit_with(&random_weights(LEN, 2), 1.0, under(1)).await;
    assert!(matches!(same, Err(Error::Conflict(_))));
    lose(&lab, is_upload);
    let other = trainer.submit_with(&random_weights(LEN, 2), 1.0, under(2)).await;
    assert!(matches!(other, Err(Error::Unsent(_))));
    assert_eq!(trainer.in_flight().len(), 2);
}
