//! Guarded models: what differs for their trainers, and what must not.

use std::sync::Arc;

use parking_lot::Mutex;
use pruw_client::{ErrorKind, Key, RotateOptions, Trainer, Warning};
use pruw_tests::{Lab, Model, Reply, guarded_options, vector};

use super::{floats, read};

async fn guarded(lab: &Lab, name: &str, weights: &[f32], write_rate: f64) -> Model {
    let mut options = guarded_options(write_rate, 1, 0);
    options.plan.settings.min_updates = 1;
    lab.create(name, &vector(weights), options).await
}

#[tokio::test]
async fn a_solver_is_damped_unasked_also_when_it_seals() {
    const LEN: usize = 400;
    let lab = Lab::new(4);
    let model = guarded(&lab, "m", &[0.0; LEN], 0.25).await;
    let target = Vec::from_iter((0..LEN).map(|place| (place as f32).sin()));
    let (mut trainer, conductor, mut warnings) = (model.writer(0), model.conductor(), Vec::new());
    for _ in 0..20 {
        trainer.receive(&conductor.publish(trainer.since()).await.unwrap()).unwrap();
        let sealed = trainer.seal_trained(&vector(&target), 1.0, Default::default()).unwrap();
        conductor.stage(&sealed.bytes).await.unwrap();
        conductor.commit().await.unwrap();
        warnings.extend(sealed.submitted.warnings);
    }
    assert!(matches!(warnings[..], [Warning::Target { is_damped: true, .. }]), "{warnings:?}");
    let last = read(&mut trainer, "w").await;
    let left: f32 = last.iter().zip(&target).map(|(held, aim)| (held - aim).powi(2)).sum();
    let at_first: f32 = target.iter().map(|aim| aim * aim).sum();
    assert!(left < 0.02 * at_first, "{left} of {at_first}");
}

#[tokio::test]
async fn a_delta_from_an_undone_version_is_refused_and_an_update_in_flight_is_forgotten() {
    let lab = Lab::new(4);
    let model = guarded(&lab, "m", &[0.0; 16], 0.25).await;
    let (mut hasty, mut slow) = (model.writer(0), model.writer(1));
    hasty.submit(&vector(&[8.0; 16]), 0.5).await.unwrap();
    model.conductor().commit().await.unwrap();
    hasty.sync().await.unwrap();
    slow.sync().await.unwrap();
    hasty.submit(&vector(&[-1.0; 16]), 1.0).await.unwrap();
    model.owner.rollback(0).await.unwrap();

    let refusal = slow.submit(&vector(&[-4.0; 16]), 1.0).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Conflict, "{refusal}");
    let warnings = hasty.sync().await.unwrap().warnings;
    assert!(matches!(warnings[..], [Warning::RolledBack { to: 0, .. }]), "{warnings:?}");
    for trainer in [&mut hasty, &mut slow] {
        trainer.sync().await.unwrap();
        trainer.submit(&vector(&[0.0; 16]), 1.0).await.unwrap();
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    assert_eq!(read(&mut slow, "w").await, [0.0; 16]);
}

#[tokio::test]
async fn a_tensor_grows_at_a_rotation_and_a_cohort_goes_on() {
    let lab = Lab::new(4);
    let model = guarded(&lab, "m", &[1.0; 5], 1.0).await;
    let (keys, _) = model.owner.enroll_in_cohort(&["a", "b"], "pair", 2).await.unwrap();
    let mut states = Vec::new();
    for key in keys {
        let mut site = Trainer::new(&key).unwrap();
        site.submit(&vector(&[1.0; 5]), 0.5).await.unwrap();
        states.push(site.export_state());
    }
    model.conductor().commit().await.unwrap();
    let mut options = RotateOptions::default();
    options.weights = Some(floats(&[("w", &[2.0; 7]), ("new", &[3.0])]));
    let owner = model.owner.rotate(lab.path("new"), options).await.unwrap().owner;

    for (name, state) in ["a", "b"].into_iter().zip(states) {
        let key = Key::load(lab.path(&format!("new/enrolled/{name}.key"))).unwrap();
        let mut site = Trainer::new(&key).unwrap();
        site.restore_state(&state).unwrap();
        assert_eq!(read(&mut site, "new").await, [3.0]);
        site.submit(&vector(&[1.0; 7]), 0.5).await.unwrap();
    }
    lab.run("commit --key new/conductor.key").ok();
    assert_eq!(read(&mut Trainer::new(&owner.trainer_key()).unwrap(), "w").await, [3.0; 7]);
    assert_eq!(owner.status().await.unwrap().cohorts[0].members.len(), 2);
}

/// Each request of one `pruw push`, with the sizes of its body and of a read's shares. Nodes are
/// chosen at random, so the list names none and is sorted.
fn traffic_of_a_push(lab: &Lab, name: &str, delta: &[f32]) -> Vec<(String, usize)> {
    vector(delta).save(lab.path("delta.npz")).unwrap();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let notes = seen.clone();
    lab.intercept(move |request| {
        let notes = notes.clone();
        async move {
            // A check's request has a hash, which is the same for all trainers.
            notes.lock().push((format!("{} {}", request.method, request.path), request.body.len()));
            let reply = request.forward().await;
            if let Reply::Answer(_, _, answer) = &reply
                && request.path.ends_with("/shares")
            {
                notes.lock().push(("its answer".to_owned(), answer.len()));
            }
            reply
        }
    });
    lab.run(&format!("push --key {name}.key --delta delta.npz")).ok();
    let mut seen = std::mem::take(&mut *seen.lock());
    // A call does not wait for the last node once it has enough answers.
    seen.sort();
    seen.dedup();
    seen
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_trainer_sends_and_asks_for_does_not_depend_on_its_values() {
    const LEN: usize = 40_000;
    let lab = Lab::proxied(4).await;
    let model = guarded(&lab, "m", &[0.0; LEN], 0.05).await;
    let range = model.owner.key().tensors()[0].range.unwrap() as f32;
    let mut traffic = Vec::new();
    // Past half of the range, the trainer of any other model reads all of it and not a sketch.
    for (name, share, count) in [("a", 0.0, 0), ("b", 0.49, 1), ("c", 0.51, 1), ("d", 0.9, LEN)] {
        model.owner.enroll(name).await.unwrap().save(lab.path(&format!("{name}.key"))).unwrap();
        let mut delta = vec![0.0; LEN];
        delta[..count].fill(share * range);
        traffic.push(traffic_of_a_push(&lab, name, &delta));
    }
    assert!(traffic[0].iter().any(|(request, _)| request.ends_with("/guarded/updates")));
    traffic.iter().for_each(|own| assert_eq!(own, &traffic[0]));
}
