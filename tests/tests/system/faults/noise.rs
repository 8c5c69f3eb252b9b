//! Differential privacy: the noise that rounds hold, who may submit, and what is refused.

mod budget;
mod sampler;

use pruw_client::{
    CreateOptions, ErrorCode, ErrorKind, Key, Outcome, Scheme, Tensor, Trainer, Warning, Weights,
};
use pruw_core::{field::fresh_rng, wire::PermutedIndex};
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options, vector};

use super::{LEN, Raw, lose, spike, step};

/// Dense updates of a norm of 1, two to a round.
fn options(scheme: Scheme, spare: u32, epsilon: f64, rounds: u32) -> CreateOptions {
    let mut options = scheme_options(scheme, spare);
    let settings = &mut options.plan.settings;
    settings.write_rate = 1.0;
    settings.max_norm = Some(1.0);
    settings.dp_epsilon = Some(epsilon);
    settings.dp_delta = Some(1e-5);
    settings.dp_rounds = Some(rounds);
    options
}

async fn enrolled(model: &Model, name: &str) -> Trainer {
    Trainer::with_options(&model.owner.enroll(name).await.unwrap(), quick()).unwrap()
}

/// Submits `delta`, and returns the steps that were sent for each value.
async fn send(model: &mut Model, trainer: &mut Trainer, delta: &Weights) -> Vec<i32> {
    let receipt = trainer.submit(delta, 1.0).await.unwrap().receipt;
    let sent = trainer.sent(&receipt).unwrap();
    model.add(&sent);
    let mut dense = vec![0; model.clear.len()];
    sent.into_iter().for_each(|(place, steps)| dense[place] = steps);
    dense
}

/// A round of two trainers who have nothing to add but their noise. Returns what each sent.
async fn round(model: &mut Model) -> Vec<Vec<i32>> {
    let nothing = vector(&vec![0.0; model.clear.len()]);
    let mut sent = Vec::new();
    for name in ["ada", "bo"] {
        let mut trainer = enrolled(model, name).await;
        sent.push(send(model, &mut trainer, &nothing).await);
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    sent
}

/// What node 1 says to a well-formed update that is sent past the SDK.
async fn refusal(key: &Key, round: u64) -> Option<String> {
    let raw = Raw::new(key);
    let params = key.params();
    let indices: Vec<_> = (0..params.written).map(PermutedIndex).collect();
    let rows = vec![vec![0; indices.len()]; params.subpacket_size as usize];
    let (_, messages) =
        raw.destination(round).share_under(key.rules(), &indices, &rows, &mut fresh_rng());
    let path = format!("/rounds/{round}/updates");
    raw.post(1, &path, "application/octet-stream", messages[0].clone()).await
}

fn mean_product(first: &[i32], second: &[i32]) -> f64 {
    let products = first.iter().zip(second).map(|(&a, &b)| f64::from(a) * f64::from(b));
    products.sum::<f64>() / first.len() as f64
}

#[tokio::test]
async fn every_value_gets_independent_noise_of_the_planned_size_in_every_scheme() {
    // No multiple of any subpacket.
    const LEN: usize = 2501;
    let lab = Lab::new(6);
    for (scheme, mix) in
        Scheme::ALL.into_iter().flat_map(|scheme| [(scheme, false), (scheme, true)])
    {
        let mut options = options(scheme, 0, 2.0, 1);
        options.plan.settings.mix = mix;
        let mut model =
            lab.create(&format!("{scheme}-{mix}"), &random_weights(LEN, 1), options).await;
        let sent = round(&mut model).await;
        assert_eq!(model.check().await, 1);

        // Each limit is 7 standard errors away.
        let planned = model.owner.key().plan().noise.unwrap().trainer_std;
        let variance = (planned / f64::from(step(&model))).powi(2);
        for noise in &sent {
            assert!((0.8..1.2).contains(&(mean_product(noise, noise) / variance)), "{scheme}");
            assert!(noise.iter().filter(|&&steps| steps == 0).count() < 5);
            assert_ne!(noise[..8], noise[2048..][..8]);
        }
        assert!((mean_product(&sent[0], &sent[1]) / variance).abs() < 0.14, "{scheme}");
    }
}

#[tokio::test]
async fn noise_that_turns_a_value_negative_is_not_blamed_on_a_residual() {
    let lab = Lab::new(3);
    let model = lab.create("m", &vector(&[0.01; 100]), options(Scheme::Direct, 0, 8.0, 1)).await;
    let mut trainer = enrolled(&model, "ada").await;
    trainer.sync().await.unwrap();
    let submitted = trainer.submit(&vector(&[0.0; 100]), 1.0).await.unwrap();
    assert!(trainer.sent(&submitted.receipt).unwrap().iter().any(|&(_, steps)| steps < -1000));
    assert_eq!(submitted.warnings, []);
}

#[tokio::test]
async fn only_enrolled_trainers_submit_and_only_while_the_budget_lasts() {
    let lab = Lab::new(3);
    let mut model =
        lab.create("m", &random_weights(LEN, 1), options(Scheme::Direct, 0, 2.0, 1)).await;
    let delta = random_weights(LEN, 2);
    let refused = model.trainer().submit(&delta, 1.0).await.unwrap_err();
    assert!(refused.kind() == ErrorKind::Key && refused.to_string().contains("pruw enroll"));
    assert_eq!(refusal(&model.owner.trainer_key(), 1).await.unwrap(), "forbidden");
    let mut late = enrolled(&model, "late").await;
    assert_eq!(refusal(late.key(), 1).await, None);

    round(&mut model).await;
    assert_eq!(refusal(late.key(), 2).await.unwrap(), "budget_spent");
    let refused = late.submit(&delta, 1.0).await.unwrap_err();
    assert_eq!(
        (refused.code(), refused.kind()),
        (Some(ErrorCode::BudgetSpent), ErrorKind::Conflict)
    );
    assert_eq!(late.in_flight(), []);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn an_update_is_its_own_delta_clipped_whatever_became_of_earlier_ones() {
    let lab = Lab::proxied(3).await;
    let mut model =
        lab.create("m", &random_weights(LEN, 1), options(Scheme::Direct, 0, 1e5, 9)).await;
    let step = f64::from(step(&model));
    let sigma = model.owner.key().plan().noise.unwrap().trainer_std;
    assert!(sigma < 0.01);
    let assert_is_spike = |sent: Vec<i32>, place: usize, value: f64| {
        for (at, &steps) in sent.iter().enumerate() {
            let expected = if at == place { value } else { 0.0 };
            assert!((f64::from(steps) * step - expected).abs() < 7.0 * sigma, "at {at}");
        }
    };
    let mut trainer = enrolled(&model, "cy").await;

    // Its first try goes to a round that has closed since this sync.
    trainer.sync().await.unwrap();
    round(&mut model).await;
    assert_is_spike(send(&mut model, &mut trainer, &spike(LEN, 3, -50.0)).await, 3, -1.0);
    let mut other = enrolled(&model, "di").await;
    send(&mut model, &mut other, &spike(LEN, 0, 0.0)).await;
    model.conductor().commit().await.unwrap();

    lose(&lab, |request| request.node != 1 && request.path.ends_with("/updates"));
    trainer.submit(&spike(LEN, 5, 1.0), 1.0).await.unwrap_err();
    let lost = trainer.in_flight()[0];
    lab.stop_intercepting();
    round(&mut model).await;
    assert!(matches!(trainer.outcome(&lost).await.unwrap(), Outcome::Dropped { .. }));
    assert_is_spike(send(&mut model, &mut trainer, &spike(LEN, 7, 0.5)).await, 7, 0.5);
    send(&mut model, &mut other, &spike(LEN, 0, 0.0)).await;
    model.conductor().commit().await.unwrap();
    assert_eq!(model.check().await, 4);
}

#[tokio::test]
async fn tensors_that_noise_would_break_are_refused_or_warned_of() {
    let lab = Lab::new(3);
    let mut weights = random_weights(LEN, 1);
    weights.insert("bn.running_var", Tensor::new(&[2], &[1f32, 1.0]).unwrap());
    weights.insert("bn.num_batches_tracked", Tensor::new(&[], &[0i64]).unwrap());
    weights.insert("position_ids", Tensor::new(&[2], &[0i64, 1]).unwrap());
    let create = async |options| {
        let cluster = lab.cluster().unwrap();
        pruw_client::Owner::create(&cluster, "m", &weights, lab.path("m"), options).await
    };
    let mut options = options(Scheme::Direct, 1, 2.0, 5);
    let refused = create(options.clone()).await.unwrap_err().to_string();
    assert!(refused.contains("position_ids") && refused.contains("--frozen"), "{refused}");
    options.tensors.frozen = vec!["position_ids".into()];
    let warnings = create(options).await.unwrap().warnings;
    assert!(matches!(warnings[..], [Warning::NoisyStatistics { .. }]), "{warnings:?}");
}

#[test]
fn the_command_line_plans_trains_and_reports() {
    const FLAGS: &str =
        "--scheme direct --write-rate 1 --max-norm 0.5 --dp-epsilon 8 --dp-delta 1e-5";
    let lab = Lab::new(3);
    let plan = format!("plan --parameters 1000 --nodes 3 {FLAGS} --dp-rounds 60");
    let table = lab.run(&plan).ok().stdout;
    assert!(table.contains("noise multiplier") && table.contains("4.696"), "{table}");
    lab.run(&plan.replace("--write-rate 1", "")).fails(&["--write-rate 1", "depends on the data"]);

    random_weights(LEN, 1).save(lab.path("w.npz")).unwrap();
    let create = "create m --cluster cluster.toml --weights w.npz --out keys";
    lab.run(&format!("{create} {FLAGS} --dp-rounds 1")).ok();
    for name in ["ada", "bo"] {
        lab.run(&format!("enroll {name} --key keys/owner.key --out {name}.key")).ok();
        lab.run(&format!("push --key {name}.key --delta w.npz")).ok();
    }
    lab.run("commit --key keys/conductor.key").ok();
    let status = lab.run("status --key keys/conductor.key").ok().stdout;
    assert!(status.contains("ε = 8 of 8 spent at δ = 1e-5, in 1 of 1 rounds"), "{status}");
    lab.run("push --key ada.key --delta w.npz").fails(&["spent its privacy budget"]);

    let rotate = "rotate --key keys/owner.key --out next";
    lab.run(&format!("{rotate} --dp-rounds 5")).fails(&["8.000 is spent"]);
    lab.run(&format!("{rotate} --dp-epsilon 9")).fails(&["1 are spent"]);
    lab.run(&format!("{rotate} --max-norm off")).fails(&["needs --max-norm"]);
    lab.run(&format!("{rotate} --dp-epsilon 9 --dp-rounds 5")).ok();
    let privacy = lab.run("status --key next/trainer.key --json").json()["privacy"].take();
    assert_eq!((privacy["spent_rounds"].as_u64(), privacy["rounds"].as_u64()), (Some(1), Some(5)));
    assert!((privacy["spent_epsilon"].as_f64().unwrap() - 8.0).abs() < 1e-6);

    let bench = format!("bench --parameters 50 --nodes 3 --clients 3 {FLAGS} --dp-rounds 2 --json");
    assert_eq!(lab.run(&bench).json()["max_abs_difference"], 0.0);
}
