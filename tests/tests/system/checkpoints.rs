//! Checkpoints as they really are, through the command line and the SDK on real nodes.

use std::{
    fs,
    path::{Path, PathBuf},
};

use futures_util::{StreamExt, stream};
use pruw_client::{CreateOptions, DType, Scheme, Tensor, Warning, Weights, tensor::Element};
use pruw_tests::{Lab, Model, Ran, scheme_options, vector};

/// The step of a tensor with the default range.
const STEP: f64 = 1.0 / (1 << 21) as f64;

fn flat<E: Element>(values: &[E]) -> Tensor {
    Tensor::new(&[values.len()], values).unwrap()
}

fn scalar<E: Element>(value: E) -> Tensor {
    Tensor::new(&[], &[value]).unwrap()
}

fn values(weights: &Weights, name: &str) -> Vec<f64> {
    weights.get(name).unwrap().to_f64()
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../client/tests/checkpoints").join(name)
}

/// The command line, on a model of which every update writes everything.
struct Shell(Lab);

impl Shell {
    fn new() -> Self {
        Self(Lab::new(2))
    }

    fn save<const N: usize>(&self, file: &str, tensors: [(&str, Tensor); N]) {
        Weights::from_iter(tensors).save(self.0.path(file)).unwrap();
    }

    /// Creates the model from the file `in`.
    fn create(&self, flags: &str) -> Ran {
        let line = "create m --cluster cluster.toml --weights in --out . --scheme direct";
        self.0.run(&format!("{line} --write-rate 1 --min-updates 1 {flags}"))
    }

    fn push<const N: usize>(&self, delta: [(&str, Tensor); N], weight: f64) -> Ran {
        self.save("delta", delta);
        self.0.run(&format!("push --key trainer.key --delta delta --weight {weight}"))
    }

    fn pull(&self, file: &str) -> Weights {
        self.0.run(&format!("pull --key trainer.key --out {file}")).ok();
        Weights::load(self.0.path(file)).unwrap()
    }

    fn commit(&self) -> Weights {
        self.0.run("commit --key conductor.key").ok();
        self.pull("out")
    }
}

fn whole() -> CreateOptions {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = 1.0;
    options
}

async fn read(model: &Model) -> Weights {
    let mut trainer = model.trainer();
    trainer.sync().await.unwrap();
    trainer.weights().unwrap()
}

#[test]
fn every_dtype_shape_name_and_layout_comes_back_and_trains() {
    for file in ["torch.safetensors", "stored.npz", "deflated.npz", "layouts.npz"] {
        let (shell, weights) = (Shell::new(), Weights::load(fixture(file)).unwrap());
        fs::copy(fixture(file), shell.0.path("in")).unwrap();
        shell.create("").ok();
        let sorted = |weights: &Weights| {
            let tensors = weights.iter().map(|(name, tensor)| (name.to_owned(), tensor.clone()));
            let mut tensors: Vec<_> = tensors.collect();
            tensors.sort_by(|a, b| a.0.cmp(&b.0));
            (tensors, weights.metadata.clone())
        };
        assert_eq!(sorted(&shell.pull(file)), sorted(&weights), "{file}");

        // The model as its own delta, in the opposite order, doubles it.
        let numeric = weights.iter().filter(|(_, tensor)| tensor.dtype() != DType::Bool);
        let mut delta: Vec<_> = numeric.map(|(name, tensor)| (name, tensor.clone())).collect();
        delta.reverse();
        Weights::from_iter(delta).save(shell.0.path("delta")).unwrap();
        for weight in [0.25, 0.75] {
            shell.0.run(&format!("push --key trainer.key --delta delta --weight {weight}")).ok();
        }
        let after = shell.commit();
        for (name, before) in weights.iter() {
            let factor = if before.dtype() == DType::Bool { 1.0 } else { 2.0 };
            let expected: Vec<_> = before.to_f64().iter().map(|value| factor * value).collect();
            let found = after.get(name).unwrap();
            assert_eq!((found.dtype(), found.shape()), (before.dtype(), before.shape()), "{name}");
            assert_eq!(found.to_f64(), expected, "{name}");
        }
    }
}

#[test]
fn batchnorm_is_averaged_over_very_unequal_trainers() {
    let shell = Shell::new();
    let layer = |weight: f32, variance: f32, batches: i64| {
        [
            ("weight", flat(&[weight])),
            ("running_var", flat(&[variance])),
            ("num_batches_tracked", scalar(batches)),
        ]
    };
    shell.save("in", layer(0.01, 30_000.0, 100));
    shell.create("").ok();
    shell.push(layer(1e-4, 500.0, 600), 60_000.0 / 60_010.0).ok();
    shell.push(layer(0.6, 6001.0, 1), 10.0 / 60_010.0).ok();
    let after = shell.commit();
    let mean = |large: f64, small: f64| (60_000.0 * large + 10.0 * small) / 60_010.0;
    assert!((values(&after, "weight")[0] - 0.01 - mean(1e-4, 0.6)).abs() <= 2.0 * STEP);
    assert!((values(&after, "running_var")[0] - 30_000.0 - mean(500.0, 6001.0)).abs() < 0.005);
    assert_eq!(after.get("num_batches_tracked"), Some(&scalar(700i64)));
}

/// The least value that a variance takes while it moves from 0.5 to 0.125, beside weights whose
/// changes are larger than its own for the first rounds.
async fn least_variance(lab: &Lab, name: &str, always: &[&str]) -> f64 {
    let weights = Weights::from_iter([("w", flat(&[0f32; 15])), (name, flat(&[0.5f32]))]);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.min_updates = 1;
    options.tensors.always = always.iter().map(|&name| name.to_owned()).collect();
    let model = lab.create(name, &weights, options).await;
    let (mut trainer, mut variance, mut least) = (model.trainer(), 0.5, 0.5);
    for round in 0..8 {
        let change = if round < 4 { 1f32 } else { 0.0 };
        let delta = [("w", flat(&[change; 15])), (name, flat(&[0.125 - variance]))];
        trainer.submit(&Weights::from_iter(delta), 1.0).await.unwrap();
        model.conductor().commit().await.unwrap();
        variance = values(&read(&model).await, name)[0];
        least = variance.min(least);
    }
    least
}

#[tokio::test]
async fn a_running_variance_does_not_overshoot_under_sparse_updates() {
    let lab = Lab::new(2);
    assert!(least_variance(&lab, "unmarked", &[]).await < 0.0);
    assert_eq!(least_variance(&lab, "bn.running_var", &[]).await, 0.125);
    assert_eq!(least_variance(&lab, "marked", &["mark*"]).await, 0.125);
}

#[test]
fn statistics_that_do_not_fit_in_an_update_are_pointed_out() {
    let shell = Shell::new();
    shell.save("in", [("w", flat(&[0f32; 90])), ("ema", flat(&[1f32; 10]))]);
    let line = "create m --cluster cluster.toml --weights in --out . --scheme direct";
    shell.0.run(&format!("{line} --always other")).fails(&["\"other\"", "none of that name"]);
    let created = shell.0.run(&format!("{line} --always ema --write-rate 0.19")).ok();
    assert!(created.stderr.contains("\"ema\" should be in every update"), "{created:?}");
    let rotated = shell.0.run("rotate --key owner.key --out wide --write-rate 0.2").ok();
    assert!(!rotated.stderr.contains("\"ema\""), "{rotated:?}");
    let rotated = shell.0.run("rotate --key wide/owner.key --out narrow --write-rate 0.1").ok();
    assert!(rotated.stderr.contains("raise the write rate"), "{rotated:?}");
}

#[test]
fn values_far_above_eight_are_neither_clipped_nor_wrapped() {
    let shell = Shell::new();
    shell.save("in", [("w", flat(&[9f32, -100.0, 5000.0])), ("small", flat(&[0f32]))]);
    shell.create("").ok();
    shell.push([("w", flat(&[20f32, -900.0, 3000.5])), ("small", flat(&[200f32]))], 0.5).ok();
    shell.push([("w", flat(&[10f32, -100.0, 1000.5]))], 0.5).ok();
    shell.push([("small", flat(&[300f32]))], 0.5).fails(&["\"small\"", "--range 'small=4096'"]);
    let after = shell.commit();
    assert_eq!(values(&after, "w"), [24.0, -600.0, 7000.5]);
    assert_eq!(values(&after, "small"), [100.0]);
}

#[test]
fn a_mask_is_refused_until_frozen_and_then_comes_back_bit_for_bit() {
    for lowest in [f32::NEG_INFINITY, f32::MIN] {
        let (shell, mask) = (Shell::new(), flat(&[0.0, lowest, -0.0]));
        shell.save("in", [("w", flat(&[1f32])), ("attn.mask", mask.clone())]);
        shell.create("").fails(&["\"attn.mask\"", "--frozen"]);
        shell.create("--frozen *.mask").ok();
        shell.push([("w", flat(&[1f32]))], 1.0).ok();
        let subtracted = flat(&[0.0, f32::NAN, 0.0]);
        shell.push([("w", flat(&[1f32])), ("attn.mask", subtracted)], 1.0).ok();
        shell.push([("attn.mask", flat(&[1f32; 3]))], 1.0).fails(&["attn.mask", "leave it out"]);
        let after = shell.commit();
        assert_eq!((after.get("attn.mask"), values(&after, "w")), (Some(&mask), vec![3.0]));
    }
}

#[test]
fn a_count_given_as_the_weight_is_pointed_out() {
    let shell = Shell::new();
    shell.save("in", [("w", flat(&[0f32]))]);
    shell.create("").ok();
    let hint = "share of the round's examples";
    shell.push([("w", flat(&[0.01f32]))], 60_000.0).fails(&["\"w\"", hint]);
    assert!(shell.push([("w", flat(&[0.01f32]))], 10.0).ok().stderr.contains(hint));
    assert!(!shell.push([("w", flat(&[0.01f32]))], 1.0).ok().stderr.contains(hint));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_mean_of_two_thousand_trainers_is_accurate() {
    const TRAINERS: usize = 2000;
    // A trainer's part of the first two is under half a step, which plain rounding would lose.
    let mean = [4e-4, -3e-4, 0.01, 100.0];
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; 4]), whole()).await;
    let submit = async |number: usize| {
        let spread = if number.is_multiple_of(2) { 0.9 } else { 1.1 };
        let delta = Weights::from_iter([("w", flat(&mean.map(|mean| mean * spread)))]);
        model.trainer().submit(&delta, 1.0 / TRAINERS as f64).await.unwrap();
    };
    stream::iter(0..TRAINERS).for_each_concurrent(32, submit).await;
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), TRAINERS);
    // Seven standard deviations of unbiased rounding, which is at most 7.5e-5.
    let bound = 7.0 * (TRAINERS as f64).sqrt() * STEP / 2.0;
    for (found, mean) in values(&read(&model).await, "w").into_iter().zip(mean) {
        assert!((found - mean).abs() < bound, "{found} for {mean}");
    }
}

#[tokio::test]
async fn an_update_that_is_no_number_changes_nothing() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; 2]), whole()).await;
    let mut trainer = model.trainer();
    for bad in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
        for weight in [0.0, 1.0] {
            let error = trainer.submit(&vector(&[5.0, bad]), weight).await.unwrap_err().to_string();
            assert!(
                error.contains("\"w\" has NaN or infinity") && error.contains("skip"),
                "{error}"
            );
        }
    }
    for weight in [f64::NAN, -1.0, 1e39] {
        let error = trainer.submit(&vector(&[0.0; 2]), weight).await.unwrap_err().to_string();
        assert!(error.contains("the weight must be"), "{error}");
    }
    for _ in 0..2 {
        assert_eq!(trainer.submit(&vector(&[1.0, 2.0]), 0.5).await.unwrap().warnings, []);
    }
    model.conductor().commit().await.unwrap();
    assert_eq!(read(&model).await, vector(&[1.0, 2.0]));
}

#[test]
fn a_creeping_sum_warns_then_is_refused_then_is_widened() {
    let shell = Shell::new();
    shell.save("in", [("w", flat(&[0f32]))]);
    shell.create("").ok();
    let push = || shell.push([("w", flat(&[50f32]))], 1.0);
    for round in 0..5 {
        assert_eq!(push().ok().stderr.contains("\"w\" has used over half"), round >= 3);
        shell.commit();
    }
    push().fails(&["\"w\"", "past its range", "rotate --range 'w=4096'"]);
    shell.0.run("rotate --key owner.key --out wide --range w=4096").ok();
    for key in ["trainer.key", "conductor.key"] {
        fs::rename(shell.0.path("wide").join(key), shell.0.path(key)).unwrap();
    }
    push().ok();
    assert_eq!(values(&shell.commit(), "w"), [300.0]);
}

#[tokio::test]
async fn updates_that_overshoot_only_together_are_never_read_as_a_model() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0]), whole()).await;
    for _ in 0..2 {
        model.trainer().submit(&vector(&[200.0]), 1.0).await.unwrap();
    }
    model.conductor().commit().await.unwrap();
    let mut reader = model.trainer();
    assert!(matches!(reader.sync().await.unwrap().warnings[..], [Warning::HalfRange { .. }]));
    assert!(reader.weights().unwrap_err().to_string().contains("--range 'w=4096'"));
    lab.run("rotate --key m/owner.key --out wide --range w=4096").ok();
    lab.run("pull --key wide/trainer.key --out out").ok();
    assert_eq!(Weights::load(lab.path("out")).unwrap(), vector(&[400.0]));
}

#[test]
fn tied_weights_are_pointed_out_and_once_tied_stay_equal() {
    let shell = Shell::new();
    let matrix = |scale: f32| Tensor::new(&[2, 1], &[scale, -scale]).unwrap();
    let zeros = Tensor::new(&[2, 1], &[0f32; 2]).unwrap();
    shell.save(
        "in",
        [("a", zeros.clone()), ("b", zeros), ("embed", matrix(1.0)), ("head", matrix(1.0))],
    );
    assert!(shell.create("").ok().stderr.contains("--tie 'head=embed'"));
    shell.0.run("delete --key owner.key").ok();
    for role in ["owner", "trainer", "conductor"] {
        fs::remove_file(shell.0.path(&format!("{role}.key"))).unwrap();
    }
    shell.create("--tie head=a").fails(&["\"head\"", "are equal"]);
    assert!(!shell.create("--tie head=embed").ok().stderr.contains("--tie"));
    shell.push([("embed", matrix(2.0)), ("head", matrix(2.0))], 1.0).ok();
    shell.push([("head", matrix(4.0))], 1.0).ok();
    let differing = [("head", matrix(1.0)), ("embed", matrix(2.0))];
    shell.push(differing, 1.0).fails(&["\"head\" is tied to \"embed\"", "only one"]);
    let after = shell.commit();
    assert_eq!([after.get("embed"), after.get("head")], [Some(&matrix(7.0)); 2]);
}

#[test]
fn an_update_that_a_dtype_cannot_hold_is_refused() {
    let shell = Shell::new();
    shell.save("in", [("bytes", flat(&[250u8, 0])), ("seed", scalar(i64::MAX))]);
    shell.create("").fails(&["\"seed\"", "--frozen"]);
    shell.create("--frozen seed").ok();
    for change in [[6i32, 0], [0, -1]] {
        shell.push([("bytes", flat(&change))], 1.0).fails(&["\"bytes\"", "wider dtype"]);
    }
    shell.push([("bytes", flat(&[5i32, 1]))], 1.0).ok();
    let after = shell.commit();
    assert_eq!(after.get("bytes"), Some(&flat(&[255u8, 1])));
    assert_eq!(after.get("seed"), Some(&scalar(i64::MAX)));
}

#[test]
fn a_wrong_file_is_called_what_it_is_as_weights_and_as_a_delta() {
    let shell = Shell::new();
    shell.save("in", [("w", flat(&[0f32]))]);
    shell.create("").ok();
    let content = |name| fs::read(fixture(name)).unwrap();
    let cut = |name| content(name)[..content(name).len() - 30].to_vec();
    let pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n".to_vec();
    for (bytes, words) in [
        (content("zip.pt"), ["pickle", "save_file"]),
        (content("legacy.pt"), ["pickle", "save_file"]),
        (content("objects.npz"), ["\"w\"", "never unpickles"]),
        (pointer, ["Git LFS pointer", "git lfs pull"]),
        (cut("torch.safetensors"), ["truncated", "again"]),
        (cut("deflated.npz"), ["truncated", "again"]),
    ] {
        fs::write(shell.0.path("in"), bytes).unwrap();
        shell.create("").fails(&words);
        shell.0.run("push --key trainer.key --delta in").fails(&words);
    }
}
