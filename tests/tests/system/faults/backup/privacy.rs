//! A restore gives no update away, and undoes no spent budget and no revocation.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pruw_client::{
    Conductor, CreateOptions, Error, ErrorCode, Key, Outcome, Owner, Scheme, Trainer,
};
use pruw_tests::{Lab, Model, guarded_options, quick, random_weights, scheme_options};

use super::{LEN, at_node, back_up, follow, restore};
use crate::faults::{findings, lose, wipe};

async fn create(lab: &Lab, options: CreateOptions) -> Model {
    let (cluster, weights) = (lab.cluster().unwrap(), random_weights(LEN, 1));
    let created = Owner::create(&cluster, "m", &weights, lab.path("keys"), options);
    Model::new(created.await.unwrap().owner, &weights)
}

fn mixed() -> CreateOptions {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.mix = true;
    options
}

/// A budget of four rounds.
fn private() -> CreateOptions {
    let mut options = scheme_options(Scheme::Direct, 0);
    let settings = &mut options.plan.settings;
    (settings.write_rate, settings.max_norm) = (1.0, Some(1.0));
    (settings.dp_epsilon, settings.dp_delta, settings.dp_rounds) = (Some(1.0), Some(1e-5), Some(4));
    options
}

/// A trainer with an update in flight.
async fn pushed(model: &Model, seed: u64) -> Trainer {
    let mut trainer = model.trainer();
    trainer.submit(&random_weights(LEN, seed), 0.5).await.unwrap();
    trainer
}

async fn enrolled(model: &Model, name: &str) -> Trainer {
    Trainer::with_options(&model.owner.enroll(name).await.unwrap(), quick()).unwrap()
}

async fn private_round(model: &Model, trainers: &mut [Trainer]) {
    for trainer in trainers {
        trainer.submit(&random_weights(LEN, 1), 0.01).await.unwrap();
    }
    model.conductor().commit().await.unwrap();
}

fn first_code(error: &Error) -> Option<ErrorCode> {
    error.nodes()?.failures[0].code()
}

/// Asserts that a trainer has none of its one update left to send, by sending nothing with it.
async fn assert_has_let_go(trainer: &mut Trainer, lost: &[(usize, i32)]) {
    let receipt = trainer.submit(&random_weights(LEN, 0), 1e-12).await.unwrap().receipt;
    let again = trainer.sent(&receipt).unwrap();
    let large: Vec<_> = lost.iter().filter(|(_, steps)| steps.abs() > 100).collect();
    assert!(!large.is_empty());
    for (place, _) in large {
        assert!(again.iter().all(|(other, steps)| other != place || steps.abs() <= 1));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_round_that_was_closed_after_the_backup_is_never_closed_again() {
    let mut lab = Lab::proxied(3).await;
    let mut model = create(&lab, mixed()).await;
    let mut trainers = vec![pushed(&model, 1).await, pushed(&model, 2).await];
    back_up(&lab);
    trainers.push(pushed(&model, 3).await);
    model.conductor().commit().await.unwrap();
    trainers.extend([pushed(&model, 4).await, pushed(&model, 5).await]);
    model.conductor().commit().await.unwrap();
    trainers.push(pushed(&model, 6).await);
    restore(&mut lab);

    // Neither a second start nor the owner's own key gets anything closed before the owner's step.
    lab.restart_all();
    let by_owner = Conductor::with_options(model.owner.key(), quick()).unwrap();
    let refusals = [
        model.conductor().commit().await.unwrap_err(),
        by_owner.commit().await.unwrap_err(),
        trainers[0].resume().await.unwrap_err(),
        model.trainer().sync().await.unwrap_err(),
        model.owner.repair().await.unwrap_err(),
    ];
    for refusal in refusals {
        assert!(refusal.to_string().contains("`pruw restored`"), "{refusal}");
    }
    let status = model.owner.status().await.unwrap();
    assert_eq!(status.staged, 0);
    assert!(status.open_round.unwrap().to_string().contains("`pruw restored`"));

    tokio::task::block_in_place(|| follow(&lab, "Tell the nodes", 0));
    assert_eq!(model.check().await, 1001);
    for (number, trainer) in trainers.iter_mut().enumerate() {
        // Trainers of earlier releases do not ask in this way, and let go only of what is included.
        let is_old = number % 2 == 1;
        lab.intercept(move |mut request| async move {
            if is_old {
                request.path = request.path.replace("lost=true", "");
            }
            request.forward().await
        });
        let [receipt] = trainer.in_flight()[..] else { panic!("one update is in flight") };
        let lost = trainer.sent(&receipt).unwrap();
        let told = if is_old { Outcome::Included } else { Outcome::LOST };
        assert_eq!(trainer.resume().await.unwrap(), [(receipt, told)]);
        assert_has_let_go(trainer, &lost).await;
        model.add(&trainer.sent(&trainer.in_flight()[0]).unwrap());
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), trainers.len());
    lab.restart_all();
    assert_eq!((findings(&model).await, model.check().await), (vec![], 1002));
    let again = model.owner.restored(None).await.unwrap_err();
    assert!(again.to_string().contains("no node waits"), "{again}");
}

#[tokio::test]
async fn the_spent_budget_and_the_roster_are_carried_over() {
    let mut lab = Lab::new(3);
    let model = create(&lab, private()).await;
    let mut trainers = [enrolled(&model, "ada").await, enrolled(&model, "bo").await];
    let cy = enrolled(&model, "cy").await;
    private_round(&model, &mut trainers).await;
    back_up(&lab);
    for _ in 0..2 {
        private_round(&model, &mut trainers).await;
    }
    lab.run("revoke cy --key keys/owner.key").ok();
    lab.run("enroll di --key keys/owner.key").ok();
    restore(&mut lab);

    lab.run("restored --key keys/owner.key").fails(&["version 1", "--reached"]);
    lab.run("restored --key keys/owner.key --reached 0").fails(&["from 1 to"]);
    let said = lab.run("restored --key keys/owner.key --reached 3").ok().stdout;
    assert!(said.contains("version 4 ") && said.contains("revoked: cy"), "{said}");
    assert_eq!(model.owner.status().await.unwrap().privacy.unwrap().spent_rounds, 3);
    assert_eq!(first_code(&cy.status().await.unwrap_err()), Some(ErrorCode::KeyRevoked));
    trainers[1] = Trainer::new(&Key::load(lab.path("di.key")).unwrap()).unwrap();
    private_round(&model, &mut trainers).await;
    let refused = trainers[1].submit(&random_weights(LEN, 1), 0.01).await.unwrap_err();
    assert_eq!(first_code(&refused), Some(ErrorCode::BudgetSpent));
    assert!(lab.run("rounds --key keys/owner.key").ok().stdout.contains("void, after a restore"));

    // The same backup again. The model has been further than its owner now says.
    restore(&mut lab);
    lab.run("restored --key keys/owner.key --reached 3").fails(&["from 4 to"]);
}

#[tokio::test]
async fn a_trainer_keeps_to_its_budget_when_the_owner_tells_too_few_rounds() {
    let mut lab = Lab::new(3);
    let model = create(&lab, private()).await;
    let mut trainers = [enrolled(&model, "ada").await, enrolled(&model, "bo").await];
    back_up(&lab);
    for _ in 0..3 {
        private_round(&model, &mut trainers).await;
    }
    for trainer in &mut trainers {
        trainer.sync().await.unwrap();
    }
    restore(&mut lab);
    assert_eq!(model.owner.restored(Some(0)).await.unwrap().privacy.unwrap().spent_rounds, 0);

    for trainer in &mut trainers {
        trainer.sync().await.unwrap();
    }
    private_round(&model, &mut trainers).await;
    let mut restarted = enrolled(&model, "ada").await;
    restarted.restore_state(&trainers[0].export_state()).unwrap();
    let refused = restarted.submit(&random_weights(LEN, 1), 0.01).await.unwrap_err();
    assert!(refused.to_string().contains("sent updates to 4 rounds"), "{refused}");
}

#[tokio::test]
async fn a_guarded_model_keeps_its_budget_through_the_printed_steps() {
    let mut lab = Lab::new(4);
    let mut options = guarded_options(1.0, 1, 0);
    let settings = &mut options.plan.settings;
    (settings.dp_epsilon, settings.dp_delta, settings.dp_rounds) = (Some(1.0), Some(1e-5), Some(4));
    settings.max_norm = Some(1.0);
    let model = create(&lab, options).await;
    let mut trainers = [enrolled(&model, "ada").await, enrolled(&model, "bo").await];
    private_round(&model, &mut trainers).await;
    back_up(&lab);
    for _ in 0..2 {
        private_round(&model, &mut trainers).await;
    }
    restore(&mut lab);
    let refusal = model.conductor().commit().await.unwrap_err();
    assert!(refusal.to_string().contains("`pruw restored`"), "{refusal}");

    // The owner tells of one round too few, and the trainers know better.
    assert_eq!(model.owner.restored(Some(2)).await.unwrap().privacy.unwrap().spent_rounds, 2);
    private_round(&model, &mut trainers).await;
    let refused = trainers[0].submit(&random_weights(LEN, 1), 0.01).await.unwrap_err();
    assert!(refused.to_string().contains("sent updates to 4 rounds"), "{refused}");
}

#[tokio::test]
async fn a_node_without_the_marker_is_named() {
    let mut lab = Lab::new(3);
    let model = create(&lab, mixed()).await;
    back_up(&lab);
    (1..=2).for_each(|node| at_node(&mut lab, "Restore the nodes", node));
    let refused = model.owner.restored(None).await.unwrap_err();
    assert!(refused.to_string().contains("node 3 has found no marker"), "{refused}");
}

/// Lets `spared` requests that change something through, and loses all later ones.
fn interrupt_after(lab: &Lab, spared: usize) {
    let count = AtomicUsize::new(0);
    lose(lab, move |request| {
        let is_change = request.method != "GET" && !request.path.contains("/pauses/");
        is_change && count.fetch_add(1, SeqCst) >= spared
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_owners_step_goes_on_after_any_interruption_and_from_unequal_backups() {
    let mut lab = Lab::proxied(5).await;
    let mut options = private();
    options.plan.settings.spare = 2;
    let mut model = create(&lab, options).await;
    let mut trainers = [enrolled(&model, "ada").await, enrolled(&model, "bo").await];
    // Node 1's backup is of version 0, node 2's is lost, and the others' are of version 1.
    at_node(&mut lab, "Back up the nodes", 1);
    private_round(&model, &mut trainers).await;
    model.conductor().heal().await.unwrap();
    trainers[0].sync().await.unwrap();
    model.clear = trainers[0].fixed_point().unwrap().to_vec();
    (2..=5).for_each(|node| at_node(&mut lab, "Back up the nodes", node));
    private_round(&model, &mut trainers).await;
    restore(&mut lab);
    wipe(&mut lab, 2);

    for spared in (0..).step_by(2) {
        interrupt_after(&lab, spared);
        let done = model.owner.restored(Some(2)).await;
        lab.stop_intercepting();
        let status = model.owner.status().await.unwrap();
        if done.is_ok() {
            assert!(spared > 10);
            assert_eq!(status.privacy.unwrap().spent_rounds, 2);
            break;
        }
        // No node opens a lost round to trainers at any point.
        let early = status.nodes.iter().any(|node| node.version.is_some_and(|held| held < 3));
        assert!(!early || status.paused.is_some(), "{status:?}");
        assert!(spared < 200, "{done:?}");
    }
    assert_eq!((findings(&model).await, model.check().await), (vec![], 3));
    private_round(&model, &mut trainers).await;
}
