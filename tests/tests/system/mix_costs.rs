//! The bytes that mixing costs, on real nodes and in the plan.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use pruw_client::Scheme;
use pruw_tests::{Lab, Reply, random_weights, scheme_options};

#[tokio::test]
async fn a_trainer_of_a_million_parameters_uploads_at_most_300_kb() {
    let weights = random_weights(1_000_000, 1);
    // Short segments keep the matrices small, and change nothing in an update.
    for (scheme, nodes, segments) in [(Scheme::Case1, 7, 250_000), (Scheme::Direct, 4, 1)] {
        let lab = Lab::new(nodes);
        let mut options = scheme_options(scheme, 0);
        options.plan.segments = Some(segments);
        options.plan.settings.write_rate = 0.01;
        options.plan.settings.mix = true;
        let model = lab.create("m", &weights, options).await;
        let mut trainer = model.trainer();
        trainer.submit(&weights, 0.5).await.unwrap();
        let sent = trainer.usage().sent_bytes;
        assert!((model.owner.key().plan().upload_bytes..=300_000).contains(&sent), "{sent}");
    }
}

#[tokio::test]
async fn a_commit_moves_the_bytes_that_the_plan_says() {
    for (scheme, nodes, collusion) in
        [(Scheme::Direct, 4, 1), (Scheme::Direct, 5, 2), (Scheme::Case1, 7, 1)]
    {
        let lab = Lab::proxied(nodes).await;
        let mut options = scheme_options(scheme, 0);
        options.plan.segments = (scheme == Scheme::Case1).then_some(10_000);
        options.plan.settings.collusion = collusion;
        options.plan.settings.mix = true;
        let model = lab.create("m", &random_weights(40_000, 1), options).await;
        model.push(1).await;
        model.push(2).await;
        let moved = Arc::new(AtomicU64::new(0));
        let counter = moved.clone();
        lab.intercept(move |request| {
            let counter = counter.clone();
            async move {
                let reply = request.forward().await;
                if let Reply::Answer(_, _, answer) = &reply {
                    counter.fetch_add((request.body.len() + answer.len()) as u64, SeqCst);
                }
                reply
            }
        });
        model.conductor().commit().await.unwrap();
        // The rest is the JSON of the round's steps.
        let share = moved.load(SeqCst) as f64 / (2 * model.owner.key().plan().mix_bytes) as f64;
        assert!((1.0..1.05).contains(&share), "{scheme} on {nodes} nodes: {share}");
    }
}
