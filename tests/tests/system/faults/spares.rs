//! Nodes that are down, hang or answer wrongly.

use std::time::{Duration, Instant};

use pruw_client::{Conductor, ErrorKind, Options, Scheme, Trainer, Warning};
use pruw_core::field::Q;
use pruw_tests::{Lab, Reply, random_weights};
use rustix::process::Signal;

use super::{LEN, mend, small};

#[tokio::test]
async fn work_goes_on_without_the_spares_and_stops_with_an_error_past_them() {
    let mut lab = Lab::new(8);
    let mut models = Vec::new();
    for scheme in Scheme::ALL {
        models.push(small(&lab, scheme, 2).await);
    }
    [2, 7].into_iter().for_each(|node| lab.kill(node));
    for model in &mut models {
        assert_eq!(model.round(1).await.warnings.len(), 2);
        model.check().await;
    }
    // With these 8 nodes case1 has a quorum of 4.
    [1, 3, 4].into_iter().for_each(|node| lab.kill(node));
    for model in &models {
        let errors = [
            model.trainer().sync().await.unwrap_err(),
            model.trainer().submit(&random_weights(LEN, 1), 1.0).await.unwrap_err(),
            model.conductor().commit().await.unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.kind(), ErrorKind::Unavailable);
            assert!(error.to_string().contains(&format!("node 3 ({})", lab.url(3))), "{error}");
        }
    }
    lab.restart_all();
    for model in &models {
        assert_eq!(mend(model).await, [2, 7]);
    }
}

#[tokio::test]
async fn hung_spares_are_waited_for_once_and_not_on_every_call() {
    const ROUNDS: u32 = 15;
    let lab = Lab::new(6);
    let mut model = small(&lab, Scheme::Case1, 2).await;
    let mut options = Options::default();
    options.timeout = Duration::from_secs(600);
    let mut trainer = Trainer::with_options(&model.owner.trainer_key(), options.clone()).unwrap();
    let conductor = Conductor::with_options(&model.owner.conductor_key(), options.clone()).unwrap();
    [1, 4].into_iter().for_each(|node| lab.signal(node, Signal::STOP));
    let start = Instant::now();
    for _ in 0..ROUNDS {
        for seed in 0..2 {
            let submitted = trainer.submit(&random_weights(LEN, seed), 1.0).await.unwrap();
            model.add(&trainer.sent(&submitted.receipt).unwrap());
        }
        conductor.commit().await.unwrap();
        assert_eq!(trainer.sync().await.unwrap().warnings.len(), 2);
        assert_eq!(trainer.fixed_point().unwrap(), model.clear);
    }
    // A round asks all nodes eight times, so even a grace period each time would take twice this.
    assert!(start.elapsed() < 4 * ROUNDS * options.grace);
    [1, 4].into_iter().for_each(|node| lab.signal(node, Signal::CONT));
    assert_eq!(mend(&model).await, [1, 4]);
}

/// Lets the first `heard` nodes answer reads, and `liar` with one wrong symbol.
fn lie(lab: &Lab, heard: u32, liar: u32) {
    lab.intercept(move |request| async move {
        match request.forward().await {
            _ if request.node > heard => Reply::Lost,
            Reply::Answer(status, headers, body) if request.node == liar => {
                let (rest, last) = body.split_last_chunk().unwrap();
                let wrong = (u32::from_le_bytes(*last) + 1) % Q;
                Reply::Answer(status, headers, [rest, &wrong.to_le_bytes()].concat().into())
            }
            reply => reply,
        }
    });
}

#[tokio::test]
async fn one_extra_answer_detects_a_wrong_one_and_two_correct_it_and_name_the_node() {
    let lab = Lab::proxied(8).await;
    for scheme in Scheme::ALL {
        lab.stop_intercepting();
        let mut model = small(&lab, scheme, 2).await;
        model.round(1).await;
        let quorum = model.owner.key().params().quorum();
        for liar in [1, quorum + 1] {
            lie(&lab, quorum + 1, liar);
            let mut reader = model.trainer();
            assert_eq!(reader.sync().await.unwrap_err().kind(), ErrorKind::Inconsistent);
            assert!(reader.fixed_point().is_err());

            lie(&lab, quorum + 2, liar);
            let mut reader = model.trainer();
            let warnings = reader.sync().await.unwrap().warnings;
            let named = warnings.iter().filter_map(|warning| match warning {
                Warning::WrongAnswer { node, .. } => Some(*node),
                _ => None,
            });
            assert_eq!(named.collect::<Vec<_>>(), [liar]);
            assert_eq!(reader.fixed_point().unwrap(), model.clear);
        }
    }
}
