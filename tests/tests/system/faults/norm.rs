//! Norm bounds: honest trainers are clipped and always pass, and cheats at the wire are dropped.

mod cheats;

use pruw_client::{
    CreateOptions, Outcome, RotateOptions, Scheme, Tensor, Trainer, Warning, Weights,
};
use pruw_tests::{Lab, Model, random_weights, scheme_options, vector};

use super::{LEN, findings, lose, spike};

/// A norm of 1, in steps.
const ONE: i32 = 1 << 21;

fn options(scheme: Scheme, spare: u32, mix: bool) -> CreateOptions {
    let mut options = scheme_options(scheme, spare);
    options.plan.settings.mix = mix;
    options.plan.settings.max_norm = Some(1.0);
    options
}

async fn bounded(lab: &Lab, name: &str, options: CreateOptions) -> Model {
    lab.create(name, &random_weights(LEN, 1), options).await
}

/// Submits `delta`. Returns what was sent, and the norm that a warning says it was clipped from.
async fn send(trainer: &mut Trainer, delta: &Weights) -> (Vec<(usize, i32)>, Option<f64>) {
    let submitted = trainer.submit(delta, 1.0).await.unwrap();
    let clipped = submitted.warnings.iter().find_map(|warning| match warning {
        Warning::Clipped { norm, .. } => Some(*norm),
        _ => None,
    });
    (trainer.sent(&submitted.receipt).unwrap(), clipped)
}

#[tokio::test]
async fn sums_are_exact_in_every_scheme_for_any_collusion_mixed_or_not_and_with_a_spare_down() {
    let mut lab = Lab::new(8);
    let mut models = Vec::new();
    for (scheme, collusion, mix, write_rate) in [
        (Scheme::Case1, 2, false, 0.25),
        (Scheme::Case2, 1, true, 0.25),
        (Scheme::Direct, 1, false, 0.25),
        (Scheme::Direct, 3, true, 0.25),
        (Scheme::Direct, 2, true, 1.0),
    ] {
        let mut options = options(scheme, 1, mix);
        options.plan.settings.collusion = collusion;
        options.plan.settings.write_rate = write_rate;
        let mut model = bounded(&lab, &format!("{scheme}-{collusion}"), options).await;
        model.round(1).await;
        models.push(model);
    }
    lab.kill(1);
    for model in &mut models {
        let (_, sent) = model.push(1).await;
        let squares: f64 = sent.iter().map(|&(_, steps)| f64::from(steps).powi(2)).sum();
        assert!((0.99999..=1.0).contains(&(squares.sqrt() / f64::from(ONE))));
        model.add(&sent);
    }
    // The nodes that hold these updates must still know that they passed.
    lab.restart_all();
    for model in &mut models {
        assert_eq!(model.round(2).await.included.len(), 3);
        assert_eq!(model.check().await, 2);
        assert_eq!(findings(model).await, []);
    }
}

#[tokio::test]
async fn a_long_update_is_scaled_down_and_its_excess_is_gone() {
    let lab = Lab::new(3);
    let mut model = bounded(&lab, "model", options(Scheme::Direct, 0, false)).await;
    let mut trainer = model.trainer();
    let pair = |first: f32, second: f32| vector(&[&[first, second], &[0.0; LEN - 2][..]].concat());
    let nothing = pair(0.0, 0.0);
    for (delta, expected, clipped_from) in [
        (pair(3.0, -4.0), vec![(0, 1_258_291), (1, -1_677_721)], Some(5.0)),
        (nothing.clone(), vec![(1, -1)], None),
        (spike(LEN, 9, 1.0), vec![(9, ONE)], None),
        // Without a bound this is refused, being outside the tensor's range.
        (spike(LEN, 9, -1e6), vec![(9, -ONE)], Some(1e6)),
        (nothing, vec![], None),
    ] {
        let (sent, clipped) = send(&mut trainer, &delta).await;
        assert_eq!((&sent, clipped), (&expected, clipped_from));
        model.add(&sent);
    }
    for huge in [f32::NAN, f32::MAX] {
        trainer.submit(&spike(LEN, 0, huge), 1.0).await.unwrap_err();
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 5);
    model.check().await;
}

#[tokio::test]
async fn a_node_that_was_handed_an_update_can_vouch_for_its_proof() {
    let mut lab = Lab::proxied(4).await;
    let mut model = bounded(&lab, "model", options(Scheme::Direct, 1, false)).await;
    lose(&lab, |request| request.node == 4 && request.path.ends_with("/updates"));
    let mut trainer = model.trainer();
    let receipt = trainer.submit(&spike(LEN, 0, 0.5), 1.0).await.unwrap().receipt;
    let (_, sent) = model.push(1).await;
    lose(&lab, |request| request.path.ends_with("/accept"));
    model.conductor().commit().await.unwrap_err();
    lab.stop_intercepting();
    // Only two nodes are left that got the proofs, and it takes three to decode.
    lab.kill(1);
    lab.restart(4).unwrap();
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    assert_eq!(trainer.outcome(&receipt).await.unwrap(), Outcome::Included);
    model.add(&[(0, ONE / 2)]);
    model.add(&sent);
    model.check().await;
}

#[tokio::test]
async fn tensors_share_one_scale_where_they_can_and_a_rotation_changes_the_bound() {
    let lab = Lab::new(3);
    let tensor = |values: &[f32]| Tensor::new(&[values.len()], values).unwrap();
    let weights = Weights::from_iter([
        ("w", tensor(&[0.5; 16])),
        ("gain", tensor(&[20.0; 2])),
        ("variance", tensor(&[4000.0; 2])),
        ("batches", Tensor::new(&[], &[7i64]).unwrap()),
    ]);
    let cluster = lab.cluster().unwrap();
    let options = options(Scheme::Direct, 0, false);
    let created =
        pruw_client::Owner::create(&cluster, "model", &weights, lab.path("keys"), options);
    let mut created = created.await.unwrap();
    let loose = created.warnings.iter().filter_map(|warning| match warning {
        Warning::LooselyBounded { tensor, factor, .. } => Some((tensor.as_str(), *factor)),
        _ => None,
    });
    assert_eq!(loose.collect::<Vec<_>>(), [("variance", 128.0)]);

    // `None` leaves the choice as it was.
    for (change, max_norm, scales) in [
        (None, Some(1.0), [20, 20, 13, 6]),
        (Some(Some(100.0)), Some(100.0), [16, 16, 13, 6]),
        (Some(None), None, [16, 16, 13, 6]),
    ] {
        let mut options = RotateOptions::default();
        let settings = &mut options.plan.insert(created.owner.plan_options()).settings;
        settings.max_norm = change.unwrap_or(settings.max_norm);
        created = created.owner.rotate(lab.path("keys"), options).await.unwrap();
        let key = created.owner.trainer_key();
        assert_eq!(key.rules().norm.map(|bound| bound.max_norm()), max_norm);
        let found = key.tensors().into_iter().map(|info| -info.step.unwrap().log2() as i32);
        assert_eq!(found.collect::<Vec<_>>(), scales);
        let mut trainer = Trainer::new(&key).unwrap();
        trainer.sync().await.unwrap();
        assert_eq!(trainer.weights().unwrap(), weights);
    }
}

#[test]
fn the_command_line_plans_creates_clips_and_takes_the_bound_away() {
    let lab = Lab::new(3);
    let upload = |flags: &str| {
        let line = format!("plan --parameters 1000000 --nodes 128 --scheme direct --json {flags}");
        lab.run(&line).json()[0]["upload_bytes"].as_u64().unwrap() / 128
    };
    assert!((50_000..64_000).contains(&(upload("--max-norm 1") - upload(""))));
    let plan = "plan --parameters 1000 --nodes 4 --max-norm";
    assert!(lab.run(&format!("{plan} 0.3")).ok().stdout.contains("0.75"));
    for (bad, word) in [("0", "above 0"), ("nan", "finite"), ("1e-9", "--range"), ("x", "off")] {
        lab.run(&format!("{plan} {bad}")).fails(&["--max-norm", word]);
    }

    vector(&[0.0; LEN]).save(lab.path("w.safetensors")).unwrap();
    spike(LEN, 3, 2.0).save(lab.path("d.safetensors")).unwrap();
    let flags = "--scheme direct --min-updates 1 --max-norm 0.5 --out keys";
    lab.run(&format!("create m --cluster cluster.toml --weights w.safetensors {flags}")).ok();
    let push = "push --key keys/trainer.key --delta d.safetensors --json";
    let pushed = lab.run(push);
    assert!(pushed.stderr.contains("norm of 2 and was scaled down to the model's max-norm of 0.5"));
    assert_eq!(pushed.json()["clipped_from"], 2.0);
    lab.run("commit --key keys/conductor.key").ok();
    lab.run("rotate --key keys/owner.key --out keys --max-norm off").ok();
    assert!(lab.run(push).json()["clipped_from"].is_null());
    lab.run("commit --key keys/conductor.key").ok();
    lab.run("pull --key keys/trainer.key --out got.safetensors").ok();
    assert_eq!(Weights::load(lab.path("got.safetensors")).unwrap(), spike(LEN, 3, 2.5));
}
