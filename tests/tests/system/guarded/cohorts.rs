//! Cohorts, which take part whole or not at all.

use std::collections::BTreeSet;

use pruw_client::{DropReason, Error, Key, Outcome, Receipt, Trainer, Warning};
use pruw_tests::{Lab, Model, quick, random_weights};

use super::small;

async fn push(model: &Model, key: &Key) -> (Trainer, Receipt) {
    let mut trainer = Trainer::with_options(key, quick()).unwrap();
    let delta = random_weights(model.clear.len(), 1);
    let receipt = trainer.submit(&delta, 0.01).await.unwrap().receipt;
    (trainer, receipt)
}

#[tokio::test]
async fn a_cohort_takes_part_once_it_is_full_and_only_whole() {
    let lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    let enroll = |name: &str, cohort: &str, size: u32| {
        let flags = format!("--cohort {cohort} --cohort-size {size} --out {name}.key");
        lab.run(&format!("enroll {name} --key m/owner.key {flags}"))
    };
    let key = |name: &str| Key::load(lab.path(&format!("{name}.key"))).unwrap();
    for (name, cohort) in [("a", "x"), ("b", "x"), ("d", "y"), ("e", "y"), ("f", "y"), ("a", "x")] {
        enroll(name, cohort, 3).ok();
    }
    for (name, cohort, size, why) in [
        ("g", "y", 3, "is full"),
        ("g", "x", 4, "has a size of 3"),
        ("a", "z", 2, "is in the cohort x"),
        ("g", "z", 1, "at least 2"),
    ] {
        let refusal = enroll(name, cohort, size).stderr;
        assert!(refusal.contains(why), "{refusal}");
    }

    for name in ["a", "b", "d"] {
        push(&model, &key(name)).await;
    }
    let (mut stranded, receipt) = push(&model, &key("e")).await;
    let status = lab.run("status --key m/conductor.key").ok().stdout;
    for line in ["with 0 staged", "cohort x: 2 of 3 enrolled", "cohort y: 2 of 3 staged"] {
        assert!(status.contains(line), "{status}");
    }
    assert!(matches!(
        model.conductor().commit().await,
        Err(Error::TooFewUpdates { usable: 0, .. })
    ));
    enroll("c", "x", 3).ok();
    push(&model, &key("c")).await;
    assert_eq!(model.conductor().status().await.unwrap().staged, 3);
    let committed = model.conductor().commit().await.unwrap();
    let names = committed.included.iter().map(|id| committed.keys[id].as_str());
    assert_eq!(BTreeSet::from_iter(names), ["a", "b", "c"].into());
    let incomplete = Outcome::Dropped { reason: Some(DropReason::IncompleteCohort) };
    assert_eq!(stranded.wait(&receipt).await.unwrap(), incomplete);
    assert!(lab.run("rounds --key m/conductor.key").ok().stdout.contains("cohorts: x\n"));

    // The others of a revoked trainer's cohort wait for a new one, also across a rotation.
    model.owner.revoke("f").await.unwrap();
    model.owner = model.owner.rotate(lab.path("m"), Default::default()).await.unwrap().owner;
    let keys: Vec<Key> = model.owner.enroll_all(&["d", "e"]).await.unwrap().collect();
    for key in &keys {
        push(&model, key).await;
    }
    assert!(model.owner.status().await.unwrap().cohorts[1].retired);
    assert!(matches!(
        model.conductor().commit().await,
        Err(Error::TooFewUpdates { usable: 0, .. })
    ));
    let (_, warnings) = model.owner.enroll_in_cohort(&["d", "e"], "z", 2).await.unwrap();
    assert!(matches!(warnings[..], [Warning::RetiredCohort { .. }]), "{warnings:?}");
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
}

#[tokio::test]
async fn trainers_that_keep_changing_without_cohorts_get_one_warning() {
    let mut lab = Lab::new(3);
    let model = small(&lab, "m", 1.0, 1, 0).await;
    let mut warned = Vec::new();
    // The first two rounds have the same trainers.
    for (round, (first, second)) in
        (1..).zip((0..11).map(|turn: u64| (turn / 7, 2 + turn.max(1) % 6)))
    {
        model.push(first).await;
        model.push(second).await;
        let warnings = model.conductor().commit().await.unwrap().warnings;
        warned.extend(warnings.contains(&Warning::ChangingTrainers).then_some(round));
        if round % 5 == 0 {
            lab.restart_all();
        }
    }
    assert_eq!(warned, [9]);
}

/// Otherwise the members who came would weigh more in the next sum than one who stayed away.
#[tokio::test]
async fn a_member_keeps_nothing_of_a_dropped_submit() {
    let lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    model.owner.enroll_in_cohort(&["came", "away"], "pair", 2).await.unwrap();
    // Keys that are written later say so too.
    model.owner = model.owner.rotate(lab.path("m"), Default::default()).await.unwrap().owner;
    model.enroll().await;
    assert!(!model.enrolled[0].is_in_cohort());
    let rewritten = Key::load(lab.path("m/enrolled/came.key")).unwrap();
    let keys = [rewritten, model.owner.enroll("away").await.unwrap()];
    let start = |number: usize| {
        let mut member = Trainer::with_options(&keys[number], quick()).unwrap();
        member.keep_state(lab.path(&format!("{number}.state"))).unwrap();
        member
    };
    let push = async |number: usize, seed: u64| {
        let mut member = start(number);
        let submitted = member.submit(&random_weights(model.clear.len(), seed), 0.5).await;
        member.sent(&submitted.unwrap().receipt).unwrap()
    };
    assert!(keys.iter().all(Key::is_in_cohort));
    assert_eq!(push(0, 1).await, push(1, 1).await);
    model.conductor().commit().await.unwrap();
    for seed in 2..4 {
        push(0, seed).await;
        model.push(0).await;
        model.push(1).await;
        assert_eq!(model.conductor().commit().await.unwrap().dropped.len(), 1);
    }

    let (came, away) = (push(0, 4).await, push(1, 4).await);
    assert_eq!(came.len(), away.len());
    for (came, away) in came.into_iter().zip(away) {
        assert!(came.0 == away.0 && came.1.abs_diff(away.1) <= 1, "{came:?} {away:?}");
    }
}
