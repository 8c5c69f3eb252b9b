//! Trainers whose results are no steps from the model.

use pruw_client::{SubmitOptions, Warning};
use pruw_tests::{Lab, Model, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{options, read};

const LEN: usize = 400;

fn random(rng: &mut StdRng) -> Vec<f32> {
    (0..LEN).map(|_| rng.random_range(-1.0..1.0)).collect()
}

fn distance(one: &[f32], other: &[f32]) -> f32 {
    one.iter().zip(other).map(|(one, other)| (one - other).powi(2)).sum::<f32>().sqrt()
}

/// Runs one trainer, which is restarted in every round. Returns the last model and what was said of
/// the trainer's habit.
async fn run(
    model: &Model,
    rounds: usize,
    damp: Option<bool>,
    mut train: impl FnMut(&[f32]) -> Vec<f32>,
) -> (Vec<f32>, Vec<Warning>) {
    let mut trainer = model.trainer();
    let mut options = SubmitOptions::default();
    options.damp = damp;
    let mut warnings = Vec::new();
    for _ in 0..rounds {
        let trained = vector(&train(&read(&mut trainer, "w").await));
        warnings.extend(trainer.submit_trained(&trained, 1.0, options).await.unwrap().warnings);
        model.conductor().commit().await.unwrap();
        let state = trainer.export_state();
        trainer = model.trainer();
        trainer.restore_state(&state).unwrap();
    }
    warnings.retain(|warning| matches!(warning, Warning::Target { .. } | Warning::Afresh { .. }));
    (read(&mut trainer, "w").await, warnings)
}

#[tokio::test]
async fn a_solver_overshoots_with_a_warning_unless_it_is_damped() {
    let lab = Lab::new(2);
    let target = random(&mut StdRng::seed_from_u64(1));
    let at_first = distance(&[0.0; LEN], &target);
    for (name, damp) in [("whole", None), ("damped", Some(true))] {
        let model = lab.create(name, &vector(&[0.0; LEN]), options(0.125)).await;
        let (last, warnings) = run(&model, 40, damp, |_| target.clone()).await;
        let [Warning::Target { is_damped, .. }] = warnings[..] else { panic!("{warnings:?}") };
        assert_eq!(is_damped, damp.is_some());
        let left = distance(&last, &target) / at_first;
        assert!(if is_damped { left < 0.1 } else { left > 1.0 }, "{name}: {left}");
    }
}

#[tokio::test]
async fn steps_get_no_warning_and_are_never_damped() {
    let lab = Lab::new(2);
    for (name, rate, noise) in [("smooth", 0.2, 0.0), ("noisy", 0.05, 0.2)] {
        let mut results = Vec::new();
        for damp in [false, true] {
            let mut rng = StdRng::seed_from_u64(2);
            let (start, target) = (random(&mut rng), random(&mut rng));
            let model = lab.create(&format!("{name}-{damp}"), &vector(&start), options(0.25)).await;
            let descend = |held: &[f32]| {
                let values = held.iter().zip(&target).zip(random(&mut rng));
                values.map(|((held, aim), off)| held + rate * (aim - held) + noise * off).collect()
            };
            let (last, warnings) = run(&model, 8, Some(damp), descend).await;
            assert_eq!(warnings, [], "{name}");
            results.push(last);
        }
        assert_eq!(results[0], results[1], "{name}");
    }
}

#[tokio::test]
async fn adapters_that_start_afresh_are_told_to_write_everything() {
    let lab = Lab::new(2);
    let mut rng = StdRng::seed_from_u64(3);
    let sparse = lab.create("sparse", &vector(&random(&mut rng)), options(0.25)).await;
    let (_, warnings) = run(&sparse, 6, None, |_| random(&mut rng)).await;
    assert!(matches!(warnings[..], [Warning::Afresh { .. }]), "{warnings:?}");
    assert!(warnings[0].to_string().contains("needs a write rate of 1"));
    let dense = lab.create("dense", &vector(&random(&mut rng)), options(1.0)).await;
    assert_eq!(run(&dense, 4, None, |_| random(&mut rng)).await.1, []);
}
