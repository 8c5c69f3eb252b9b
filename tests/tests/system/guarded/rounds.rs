//! Rounds in which everybody follows the protocol.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use pruw_client::{
    Base, DropReason, Error, ErrorCode, ErrorKind, Outcome, Owner, SubmitOptions, Trainer,
};
use pruw_tests::{Lab, Reply, guarded_options, quick, random_weights};

use super::{LEN, assert_sound, small};

#[tokio::test]
async fn sums_are_exact_for_each_collusion_with_and_without_a_mix_and_spares() {
    for (nodes, settings) in [
        (3, vec![(1.0, 1, 0)]),
        (4, vec![(0.25, 1, 0), (1.0, 1, 1)]),
        (8, vec![(0.25, 2, 1), (1.0, 2, 2), (0.25, 1, 3)]),
    ] {
        let lab = Lab::new(nodes);
        for (number, (write_rate, collusion, spare)) in settings.into_iter().enumerate() {
            let mut model = small(&lab, &format!("m{number}"), write_rate, collusion, spare).await;
            assert_eq!(model.owner.key().plan().spare, spare);
            let mut follower = model.trainer();
            for round in 1..=2 {
                follower.sync().await.unwrap();
                let committed = model.round(round).await;
                assert_eq!((committed.version, committed.warnings), (round, Vec::new()));
                assert_eq!(committed.keys.len(), 2);
            }
            follower.sync().await.unwrap();
            assert_eq!(follower.fixed_point().unwrap(), model.clear);
            assert_sound(&model).await;
        }
    }
}

#[tokio::test]
async fn a_cluster_that_is_too_small_is_refused_with_the_number_that_would_do() {
    let lab = Lab::new(4);
    for (write_rate, collusion, spare, needed) in [(0.25, 1, 1, 5), (0.25, 2, 0, 7), (1.0, 2, 1, 6)]
    {
        let options = guarded_options(write_rate, collusion, spare);
        let weights = random_weights(LEN, 1);
        let error =
            Owner::create(&lab.cluster().unwrap(), "m", &weights, lab.path("m"), options).await;
        let error = error.unwrap_err().to_string();
        assert!(error.contains(&format!("needs at least {needed} nodes")), "{error}");
    }
}

#[tokio::test]
async fn work_goes_on_without_a_spare_which_is_healed_by_sums_or_by_the_whole_model() {
    let mut lab = Lab::new(5);
    let mut models =
        [small(&lab, "sparse", 0.25, 1, 1).await, small(&lab, "dense", 1.0, 1, 1).await];
    for (node, missed) in [(2, 2), (4, 10)] {
        lab.kill(node);
        for model in &mut models {
            for round in 0..missed {
                assert_eq!(model.round(round).await.warnings.len(), 1);
            }
            model.check().await;
        }
        lab.restart(node).unwrap();
        for model in &models {
            assert_eq!(model.conductor().heal().await.unwrap().caught_up, [node]);
            assert_sound(model).await;
        }
    }
}

/// A round trip is one request to any number of nodes. The same path again at a node is another.
#[tokio::test(flavor = "multi_thread")]
async fn a_commit_on_four_nodes_takes_thirteen_round_trips_whatever_the_size() {
    let lab = Lab::proxied(4).await;
    for (len, write_rate, expected) in [(LEN, 0.25, 13), (600_000, 0.5, 13), (LEN, 1.0, 7)] {
        let options = guarded_options(write_rate, 1, 0);
        let mut model =
            lab.create(&format!("m{len}-{expected}"), &random_weights(len, 1), options).await;
        for seed in 0..4 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        let requests = Arc::new(Mutex::new(Vec::new()));
        let seen = requests.clone();
        lab.intercept(move |exchange| {
            // Probes go beside a slow step, and nothing waits for them.
            if exchange.path.starts_with("/v1/models/") {
                seen.lock().push((exchange.node, exchange.path.clone()));
            }
            async move { exchange.forward().await }
        });
        assert_eq!(model.conductor().commit().await.unwrap().included.len(), 4);
        lab.stop_intercepting();
        let requests = std::mem::take(&mut *requests.lock());
        let mut trips = BTreeSet::new();
        for (place, request) in requests.iter().enumerate() {
            let earlier = requests[..place].iter().filter(|&other| other == request).count();
            trips.insert((&request.1, earlier));
        }
        assert_eq!(trips.len(), expected, "{trips:?}");
        model.check().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_dies_at_any_step_is_finished_or_done_again_by_the_next() {
    let mut lab = Lab::proxied(4).await;
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    let steps = ["seal", "copy", "propose", "mix", "accept", "open", "apply"];
    for (round, (step, reached)) in
        (1..).zip(steps.into_iter().flat_map(|step| [(step, 1), (step, 2)]))
    {
        for seed in 0..3 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        // From this step on, only the first nodes hear of the conductor, and then none.
        let is_dead = AtomicBool::new(false);
        lab.intercept(move |exchange| {
            let is_last = exchange.path.ends_with(step);
            let was_dead = is_dead.fetch_or(is_last, Ordering::SeqCst);
            async move {
                if !was_dead && !is_last {
                    return exchange.forward().await;
                }
                if is_last && exchange.node <= reached {
                    exchange.forward().await;
                }
                Reply::bad_gateway()
            }
        });
        model.conductor().commit().await.unwrap_err();
        lab.stop_intercepting();
        lab.restart(reached).unwrap();
        let committed = model.conductor().commit_round(round).await.unwrap();
        assert_eq!((committed.version, committed.included.len()), (round, 3), "{step}");
        assert_eq!(model.check().await, round);
    }
    assert_sound(&model).await;
}

#[tokio::test]
async fn two_conductors_close_each_round_once() {
    let lab = Lab::new(5);
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    let mut patient = quick();
    patient.patience *= 15;
    let conductor =
        || pruw_client::Conductor::with_options(&model.owner.conductor_key(), patient.clone());
    let [first, second] = [conductor().unwrap(), conductor().unwrap()];
    for round in 1..=4 {
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        let both = tokio::join!(first.commit_round(round), second.commit_round(round));
        assert_eq!(both.0.unwrap().included, both.1.unwrap().included);
    }
    first.heal().await.unwrap();
    assert_sound(&model).await;
}

#[tokio::test]
async fn only_enrolled_trainers_submit_and_each_once_a_round() {
    let lab = Lab::new(4);
    let model = small(&lab, "m", 0.25, 1, 0).await;
    let delta = random_weights(LEN, 1);
    let error = model.trainer().submit(&delta, 1.0).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Key && error.to_string().contains("pruw enroll"), "{error}");

    let mut trainer = model.writer(0);
    trainer.submit(&delta, 1.0).await.unwrap();
    assert_eq!(trainer.submit(&delta, 0.5).await.unwrap_err().kind(), ErrorKind::Conflict);
    let error = model.writer(0).submit(&delta, 1.0).await.unwrap_err();
    assert_eq!(error.code(), Some(ErrorCode::AlreadySubmitted));
    assert!(matches!(
        model.conductor().commit().await,
        Err(Error::TooFewUpdates { usable: 1, .. })
    ));

    model.push(1).await;
    assert_eq!(model.conductor().status().await.unwrap().staged, 2);
    assert_eq!(model.trainer().status().await.unwrap().staged, 2);
    model.owner.revoke("t1").await.unwrap();
    assert!(matches!(
        model.conductor().commit().await,
        Err(Error::TooFewUpdates { usable: 1, .. })
    ));
    model.push(2).await;
    let keys = model.conductor().commit().await.unwrap().keys;
    assert_eq!(BTreeSet::from_iter(keys.values().map(|name| name.as_str())), ["t0", "t2"].into());
}

#[tokio::test]
async fn an_update_from_an_older_version_is_dropped_unless_training_is_asynchronous() {
    let lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    let mut slow = model.writer(7);
    slow.sync().await.unwrap();
    model.round(1).await;
    let delta = random_weights(LEN, 9);
    let receipt = slow.submit(&delta, 0.5).await.unwrap().receipt;
    model.round(2).await;
    let dropped = Outcome::Dropped { reason: Some(DropReason::OtherTerms) };
    assert_eq!(slow.wait(&receipt).await.unwrap(), dropped);

    let mut trainers: [Trainer; 2] = [slow, model.writer(6)];
    for (trainer, base) in trainers.iter_mut().zip([0, 2]) {
        trainer.set_max_staleness(Some(5));
        let mut options = SubmitOptions::default();
        options.base = Base::Version(base);
        let receipt = trainer.submit_with(&delta, 0.5, options).await.unwrap().receipt;
        model.add(&trainer.sent(&receipt).unwrap());
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    model.check().await;
}

#[tokio::test]
async fn norm_bounds_and_differential_privacy_hold() {
    let lab = Lab::new(4);
    let weights = random_weights(LEN, 1);
    let mut options = guarded_options(0.25, 1, 0);
    options.plan.settings.max_norm = Some(0.5);
    let mut bounded = lab.create("bounded", &weights, options).await;
    bounded.round(1).await;
    assert_sound(&bounded).await;

    let mut options = guarded_options(1.0, 1, 0);
    let settings = &mut options.plan.settings;
    settings.max_norm = Some(0.5);
    (settings.dp_epsilon, settings.dp_delta, settings.dp_rounds) = (Some(8.0), Some(1e-5), Some(2));
    let mut private = lab.create("private", &weights, options).await;
    for round in 1..=2 {
        private.round(round).await;
    }
    let error = private.writer(0).submit(&weights, 0.5).await.unwrap_err();
    assert_eq!(error.code(), Some(ErrorCode::BudgetSpent));
    assert_sound(&private).await;
}
