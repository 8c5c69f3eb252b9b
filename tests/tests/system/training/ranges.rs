//! Ranges that are too narrow or too wide, counters, and the length of what is sent.

use pruw_client::{RotateOptions, Tensor, Warning, Weights};
use pruw_tests::{Lab, Model, vector};

use super::{floats, options, read};

/// Rotates with every `--range 'TENSOR=LIMIT'` in `advice`.
async fn follow(lab: &Lab, model: Model, advice: &str) -> Model {
    let mut options = RotateOptions::default();
    for flag in advice.split("--range '").skip(1) {
        let (name, range) = flag.split('\'').next().unwrap().split_once('=').unwrap();
        options.ranges.insert(name.into(), range.parse().unwrap());
    }
    let owner = model.owner.rotate(lab.path("new"), options).await.unwrap().owner;
    Model { owner, ..model }
}

#[tokio::test]
async fn one_rotation_as_advised_makes_room_for_every_tensor() {
    let lab = Lab::new(2);
    let start = floats(&[("w", &[0.0; 4]), ("intercept", &[0.0]), ("variance", &[1.0])]);
    let model = lab.create("m", &start, options(1.0)).await;
    let delta = floats(&[("intercept", &[236_000.0]), ("variance", &[3595.0])]);
    let refusal = model.trainer().submit(&delta, 1.0).await.unwrap_err().to_string();

    let model = follow(&lab, model, &refusal).await;
    let mut trainer = model.trainer();
    trainer.sync().await.unwrap();
    trainer.submit(&delta, 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
    assert_eq!(trainer.sync().await.unwrap().warnings, []);
    assert_eq!(read(&mut trainer, "intercept").await, [236_000.0]);
    assert_eq!(read(&mut trainer, "variance").await, [3596.0]);
}

#[tokio::test]
async fn a_tensor_whose_changes_round_to_nothing_is_named_once_with_a_range_that_keeps_them() {
    let lab = Lab::new(2);
    let start = floats(&[("w", &[0.5; 64]), ("exp_avg_sq", &[0.0; 64])]);
    let model = lab.create("m", &start, options(1.0)).await;
    // The weights' changes are as small, but add up on values that have many digits.
    let delta = floats(&[("w", &[1e-9; 64]), ("exp_avg_sq", &[1e-9; 64])]);
    let mut trainer = model.trainer();
    trainer.sync().await.unwrap();
    let warnings = trainer.submit(&delta, 1.0).await.unwrap().warnings;
    assert!(
        matches!(&warnings[..], [Warning::RoundedAway { tensor, .. }] if tensor == "exp_avg_sq"),
        "{warnings:?}"
    );
    assert_eq!(trainer.submit(&delta, 1.0).await.unwrap().warnings, []);
    model.conductor().commit().await.unwrap();

    let model = follow(&lab, model, &warnings[0].to_string()).await;
    let mut trainer = model.trainer();
    trainer.sync().await.unwrap();
    assert_eq!(trainer.submit(&delta, 1.0).await.unwrap().warnings, []);
    model.conductor().commit().await.unwrap();
    assert!((read(&mut trainer, "exp_avg_sq").await[0] / 1e-9 - 1.0).abs() < 1e-3);
}

/// Submits without a copy, so that nothing checks where the sum ends.
async fn add_blindly(model: &Model, name: &str, change: Tensor) {
    model.trainer().submit(&Weights::from_iter([(name, change)]), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
}

#[tokio::test]
async fn one_tensor_out_of_range_does_not_keep_the_others_from_being_read() {
    let lab = Lab::new(2);
    let mut start = vector(&[0.5; 4]);
    start.insert("count", Tensor::new(&[], &[0u32]).unwrap());
    start.insert("table", Tensor::new(&[2], &[0u8, 1]).unwrap());
    let model = lab.create("m", &start, options(1.0)).await;
    add_blindly(&model, "count", Tensor::new(&[], &[-1i64]).unwrap()).await;
    let mut trainer = model.trainer();
    let warnings = trainer.sync().await.unwrap().warnings;
    assert!(matches!(warnings[..], [Warning::StuckCounter { .. }]), "{warnings:?}");
    assert_eq!(trainer.weights().unwrap(), start);

    // A wrong weight would be trained on, so leaving it out must be asked for.
    add_blindly(&model, "table", Tensor::new(&[2], &[-1i64, 0]).unwrap()).await;
    let pull = "pull --key m/trainer.key --out got.safetensors";
    lab.run(pull).fails(&["\"table\"", "--partial"]);
    assert!(lab.run(&format!("{pull} --partial")).ok().stderr.contains("is left out"));
    let got = Weights::load(lab.path("got.safetensors")).unwrap();
    assert_eq!((got.get("w"), got.get("table")), (start.get("w"), None));
}

#[tokio::test]
async fn counters_leave_the_norm_bound_to_the_weights() {
    let lab = Lab::new(2);
    let with_counters = |weight: f32, count: i64| {
        let mut weights = vector(&[weight; 100]);
        for layer in 0..20 {
            let name = format!("bn{layer}.num_batches_tracked");
            weights.insert(name, Tensor::new(&[], &[count]).unwrap());
        }
        weights
    };
    let mut options = options(1.0);
    options.plan.settings.max_norm = Some(0.0015);
    let model = lab.create("m", &with_counters(0.0, 0), options).await;
    let mut trainer = model.trainer();
    let submitted = trainer.submit(&with_counters(0.0003, 50), 0.25).await.unwrap();
    assert!((submitted.norm.unwrap() / 0.00075 - 1.0).abs() < 0.01, "{submitted:?}");
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 1);
    assert!(read(&mut trainer, "w").await.iter().all(|held| (held / 0.000075 - 1.0).abs() < 0.01));
}

#[tokio::test]
async fn a_receipt_tells_the_length_of_what_was_sent_with_the_residual() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; 16]), options(0.25)).await;
    let mut trainer = model.trainer();
    // Four values are sent, and each has waited for one more delta than those before it.
    for length in [1.0, 2.0, 3.0] {
        let submitted = trainer.submit(&vector(&[1.0; 16]), 0.5).await.unwrap();
        assert_eq!(submitted.norm, Some(length));
    }
}
