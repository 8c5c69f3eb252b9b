//! What pushes, reads and saves move. These are counts of bytes and requests, never times.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use pruw_client::{Scheme, Trainer};
use pruw_tests::{Lab, Model, Reply, random_weights, scheme_options, vector};

const LEN: usize = 100_000;

#[derive(Default)]
struct Meter {
    bytes: AtomicUsize,
    requests: AtomicUsize,
}

impl Meter {
    fn on(lab: &Lab) -> Arc<Self> {
        let meter = Arc::new(Self::default());
        let counted = meter.clone();
        lab.intercept(move |request| {
            let meter = counted.clone();
            async move {
                let reply = request.forward().await;
                if let Reply::Answer(_, _, body) = &reply {
                    meter.bytes.fetch_add(request.body.len() + body.len(), SeqCst);
                    meter.requests.fetch_add(1, SeqCst);
                }
                reply
            }
        });
        meter
    }

    /// The bytes and the requests since the last call.
    fn take(&self) -> (usize, usize) {
        (self.bytes.swap(0, SeqCst), self.requests.swap(0, SeqCst))
    }
}

/// Small weights, except for `first`.
async fn create(lab: &Lab, name: &str, mix: bool, first: f32) -> Model {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = 0.01;
    options.plan.settings.read_rate = 0.03;
    options.plan.settings.mix = mix;
    options.tensors.ranges.insert("w".into(), 256.0);
    let mut values: Vec<f32> = (0..LEN).map(|place| (place as f32).sin() / 10.0).collect();
    values[0] = first;
    lab.create(name, &vector(&values), options).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_reads_a_sketch_and_refuses_what_a_full_read_would() {
    let lab = Lab::proxied(4).await;
    let meter = Meter::on(&lab);
    let push = |name: &str, first: f32| {
        let mut delta = vec![0.001; LEN];
        delta[0] = first;
        vector(&delta).save(lab.path("delta.npz")).unwrap();
        meter.take();
        lab.run(&format!("push --key {name}/trainer.key --delta delta.npz"))
    };
    for (mix, name) in [(false, "plain"), (true, "mixed")] {
        let model = create(&lab, name, mix, 1.0).await;
        push(name, 0.5).ok();
        let upload = model.owner.key().plan().upload_bytes as usize;
        // A full read is over 4 bytes for each parameter.
        assert!(meter.take().0 < upload + LEN / 10);
        push(name, 255.5).fails(&["would be taken by this update past its range"]);

        let name = &format!("{name}-large");
        create(&lab, name, mix, 200.0).await;
        push(name, 100.0).fails(&["would be taken by this update past its range"]);
        assert!(push(name, -100.0).ok().stderr.contains("over half of its range"));
    }
}

#[tokio::test]
async fn only_as_many_nodes_as_decoding_needs_send_their_symbols() {
    let lab = Lab::proxied(5).await;
    let model = lab.create("m", &random_weights(LEN, 1), scheme_options(Scheme::Direct, 2)).await;
    let params = *model.owner.key().params();
    assert_eq!(params.quorum(), 3);
    let meter = Meter::on(&lab);
    model.check().await;
    let symbols = 3 * 4 * params.subpackets() as usize;
    assert!((symbols..symbols + 1000).contains(&meter.take().0));
}

#[tokio::test]
async fn a_reader_who_has_missed_rounds_gets_no_top_read_first_and_a_commit_takes_four_steps() {
    let lab = Lab::proxied(3).await;
    let mut model = create(&lab, "m", false, 1.0).await;
    let mut readers = [model.trainer(), model.trainer()];
    for reader in &mut readers {
        reader.sync().await.unwrap();
    }
    model.round(1).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    let meter = Meter::on(&lab);
    assert_eq!(model.conductor().commit().await.unwrap().keys.len(), 2);
    assert_eq!(meter.take().1, 4 * 3);
    readers[0].sync().await.unwrap();
    let (exact, _) = meter.take();
    assert!(readers[1].sync_top().await.unwrap().exact);
    assert!(meter.take().0 < exact + 1500);
    assert_eq!(readers[1].fixed_point().unwrap(), model.clear);
}

/// The bytes that this thread has written so far.
fn written() -> usize {
    let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_round_writes_the_residual_once_and_the_file_always_has_the_copy() {
    let lab = Lab::new(3);
    let mut model = create(&lab, "m", false, 1.0).await;
    let path = lab.path("trainer.state");
    let mut trainer = model.trainer();
    trainer.keep_state(&path).unwrap();
    trainer.sync().await.unwrap();
    let rounds = 30;
    let before = written();
    for seed in 0..rounds {
        let receipt = trainer.submit(&random_weights(LEN, seed), 0.01).await.unwrap().receipt;
        model.add(&trainer.sent(&receipt).unwrap());
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
        model.conductor().commit().await.unwrap();
        trainer.sync_top().await.unwrap();
        // As after a kill: the trainer is still there, and has had no chance to save more.
        let mut restarted: Trainer = model.trainer();
        restarted.restore_state(&std::fs::read(&path).unwrap()).unwrap();
        assert!(restarted.export_state() == trainer.export_state(), "after round {seed}");
    }
    let vector_bytes = 4 * LEN;
    assert!(written() - before < rounds as usize * vector_bytes * 3 / 2);
    assert!(path.metadata().unwrap().len() < 6 * vector_bytes as u64);
    trainer.sync().await.unwrap();
    assert_eq!(trainer.fixed_point().unwrap(), model.clear);
}
