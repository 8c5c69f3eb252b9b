//! Reads that meet a commit.

use std::sync::Arc;

use pruw_client::Scheme;
use pruw_core::params::PAGE_SUBPACKETS;
use pruw_tests::{Lab, scheme_options, vector};
use tokio::sync::{Notify, watch};

use super::{lose, small, spike, step};

#[tokio::test]
async fn a_half_applied_round_is_read_as_one_whole_version() {
    let lab = Lab::proxied(7).await;
    for (scheme, spare) in [(Scheme::Case1, 0), (Scheme::Case2, 1), (Scheme::Direct, 2)] {
        let mut model = small(&lab, scheme, spare).await;
        let quorum = model.owner.key().params().quorum();
        let (mut follower, mut sampler) = (model.trainer(), model.trainer());
        for (round, reached) in (1..).zip([1, 3, 5, 6]) {
            let pushed = [model.push(1).await, model.push(2).await];
            let before = model.clear.clone();
            pushed.iter().for_each(|(_, sent)| model.add(sent));
            sampler.sync().await.unwrap();
            lose(&lab, move |request| request.node > reached && request.path.ends_with("/apply"));
            let _ = model.conductor().commit().await;
            let (version, values) =
                if reached < quorum { (round - 1, &before) } else { (round, &model.clear) };
            for reader in [&mut follower, &mut model.trainer()] {
                assert_eq!(reader.sync().await.unwrap().version, version);
                assert_eq!(reader.fixed_point().unwrap(), values);
            }
            assert_eq!(sampler.sync_top().await.unwrap().version, version);
            let mut sampled = sampler.fixed_point().unwrap().iter().enumerate();
            assert!(sampled.all(|(at, value)| [before[at], values[at]].contains(value)));
            lab.stop_intercepting();
            model.conductor().commit_round(round).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_read_of_several_pages_starts_again_when_commits_overtake_it() {
    let (lab, len) = (Lab::proxied(2).await, PAGE_SUBPACKETS as usize + 1);
    let mut options = scheme_options(Scheme::Direct, 0);
    (options.plan.settings.write_rate, options.plan.settings.min_updates) = (1e-6, 1);
    let mut model = lab.create("m", &vector(&vec![0.0; len]), options).await;
    let (arrived, (open, gate)) = (Arc::new(Notify::new()), watch::channel(false));
    let signal = arrived.clone();
    lab.intercept(move |request| {
        let (signal, mut gate) = (signal.clone(), gate.clone());
        async move {
            if request.path.contains("page=1") {
                signal.notify_one();
                gate.wait_for(|&open| open).await.unwrap();
            }
            request.forward().await
        }
    });
    let mut options = pruw_tests::quick();
    [options.timeout, options.patience] = [std::time::Duration::from_secs(300); 2];
    let mut reader = pruw_client::Trainer::with_options(model.owner.key(), options).unwrap();
    let overtake = async {
        arrived.notified().await;
        let mut trainer = model.trainer();
        for place in 0..2 {
            trainer.submit(&spike(len, place, step(&model)), 1.0).await.unwrap();
            model.conductor().commit().await.unwrap();
        }
        open.send(true).unwrap();
    };
    let (synced, ()) = tokio::join!(reader.sync(), overtake);
    model.add(&[(0, 1), (1, 1)]);
    assert_eq!(synced.unwrap().version, 2);
    assert!(reader.fixed_point().unwrap() == model.clear);
}
