//! What a node can compare when a dropped update is sent again.

use std::sync::Arc;

use parking_lot::Mutex;
use pruw_client::{RotateOptions, Scheme};
use pruw_core::wire::PermutedIndex;
use pruw_tests::{Lab, Model, Reply, random_weights, scheme_options, vector};

use super::{Raw, spike, step};

/// Large enough that two draws of a quarter of it never agree by chance.
const LEN: usize = 400;

/// The positions of each update that node 1 is sent, in order.
type Seen = Arc<Mutex<Vec<Vec<PermutedIndex>>>>;

/// Records the updates into `seen`. With `cut`, none reaches node 2.
fn watch(lab: &Lab, model: &Model, seen: &Seen, cut: bool) {
    let raw = Arc::new(Raw::new(&model.owner.trainer_key()));
    let seen = seen.clone();
    lab.intercept(move |request| {
        let round = request.path.strip_suffix("/updates").and_then(|path| path.rsplit('/').next());
        let round = round.map(|round| round.parse().unwrap());
        if let (Some(round), 1) = (round, request.node) {
            seen.lock().push(raw.destination(round).open(1, &request.body).unwrap().indices);
        }
        let is_cut = cut && round.is_some() && request.node == 2;
        async move { if is_cut { Reply::bad_gateway() } else { request.forward().await } }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn dropped_updates_come_again_at_the_same_positions_whatever_the_next_deltas_are() {
    let lab = Lab::proxied(4).await;
    let mut balanced = scheme_options(Scheme::Case1, 0);
    balanced.plan.settings.balanced = true;
    for (name, options) in [("m", scheme_options(Scheme::Direct, 0)), ("balanced", balanced)] {
        lab.stop_intercepting();
        let mut model = lab.create(name, &random_weights(LEN, 1), options).await;
        let (seen, step) = (Seen::default(), step(&model));
        // Each push is a new process, so the state file carries all that is remembered.
        let push = |delta: pruw_client::Weights| {
            delta.save(lab.path("d.npz")).unwrap();
            lab.run(&format!("push --key {name}/trainer.key --delta d.npz --state {name}.state"))
        };
        for place in [7, 300] {
            watch(&lab, &model, &seen, true);
            push(spike(LEN, place, 3.0 * step)).fails(&["The state keeps the update"]);
        }
        lab.stop_intercepting();
        assert_eq!(model.round(1).await.dropped_count, 2);
        let dropped = std::mem::take(&mut *seen.lock());
        assert_eq!(dropped.len(), 2);

        // A free choice would now take the places of this delta for some of the fillers.
        let busy: Vec<f32> =
            (0..LEN).map(|at| if at % 10 == 1 { 9.0 * step } else { 0.0 }).collect();
        watch(&lab, &model, &seen, false);
        push(vector(&busy)).ok();
        for _ in 0..2 {
            push(vector(&[0.0; LEN])).ok();
        }
        let sent = seen.lock().clone();
        assert!(sent[..2] == dropped, "a node can tell fillers from real positions");
        assert!(!dropped.contains(&sent[2]));

        lab.stop_intercepting();
        model.round(2).await;
        model.add(&[(7, 3), (300, 3)]);
        model.add(&(1..LEN).step_by(10).map(|place| (place, 9)).collect::<Vec<_>>());
        model.check().await;
    }
}

#[tokio::test]
async fn a_late_update_goes_to_the_next_round_at_the_same_positions() {
    let lab = Lab::proxied(2).await;
    let options = scheme_options(Scheme::Direct, 0);
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    let mut late = model.trainer();
    late.sync().await.unwrap();
    model.round(1).await;
    let seen = Seen::default();
    watch(&lab, &model, &seen, false);
    let submitted = late.submit(&spike(LEN, 0, step(&model)), 1.0).await.unwrap();
    assert_eq!((submitted.receipt.round, submitted.repeats_positions), (2, false));
    let seen = seen.lock();
    assert!(seen.len() == 2 && seen[0] == seen[1]);
}

#[tokio::test]
async fn no_positions_are_owed_after_a_rotation() {
    let lab = Lab::proxied(2).await;
    let options = scheme_options(Scheme::Direct, 0);
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    let mut trainer = model.trainer();
    watch(&lab, &model, &Seen::default(), true);
    trainer.submit(&spike(LEN, 5, step(&model)), 1.0).await.unwrap_err();
    lab.stop_intercepting();
    model.round(1).await;
    trainer.sync().await.unwrap();
    let state = trainer.export_state();

    let rotated = model.owner.rotate(lab.path("new"), RotateOptions::default()).await.unwrap();
    model.owner = rotated.owner;
    let mut trainer = model.trainer();
    trainer.restore_state(&state).unwrap();
    let submitted = trainer.submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
    assert!(!submitted.repeats_positions);
    assert_eq!(trainer.sent(&submitted.receipt).unwrap().len(), 1);
}
