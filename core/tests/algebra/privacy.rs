//! The noise that a privacy budget calls for. `python/tests/against_accountant.py` compares it with
//! an independent accountant.

use proptest::prelude::*;
use pruw_core::{
    Scheme, Settings,
    plan::{Plan, PlanOptions, WriteRate, choose},
};

fn options(change: impl FnOnce(&mut Settings)) -> PlanOptions {
    let mut options = PlanOptions::default();
    options.scheme = Some(Scheme::Direct);
    let settings = &mut options.settings;
    settings.write_rate = 1.0;
    settings.min_updates = 200;
    settings.max_norm = Some(0.0015);
    settings.dp_epsilon = Some(8.0);
    settings.dp_delta = Some(1e-5);
    settings.dp_rounds = Some(60);
    change(settings);
    options
}

fn plan(change: impl FnOnce(&mut Settings)) -> Plan {
    choose(10_000, 3, &options(change)).unwrap()
}

#[test]
fn sixty_rounds_at_epsilon_8_take_a_multiplier_of_4_65_and_a_margin() {
    let noise = plan(|_| {}).noise.unwrap();
    assert!((4.65..4.65 * 1.02).contains(&noise.multiplier), "{noise:?}");
    assert!((noise.trainer_std * 199f64.sqrt() / 0.0015 / noise.multiplier - 1.0).abs() < 1e-3);
}

#[test]
fn what_cannot_be_private_is_refused_with_the_reason() {
    type Change = fn(&mut Settings);
    let cases: [(Change, &str); 13] = [
        (|s| s.write_rate = 0.99999, "depends on the data"),
        (|s| s.min_updates = 1, "subtract its own noise"),
        (|s| s.min_updates = 0, "at least 2"),
        (|s| s.max_norm = None, "needs --max-norm"),
        (|s| s.max_norm = Some(-1.0), "above 0"),
        (|s| s.dp_epsilon = None, "--dp-epsilon is missing"),
        (|s| s.dp_delta = None, "--dp-delta is missing"),
        (|s| s.dp_rounds = None, "--dp-rounds is missing"),
        (|s| s.dp_epsilon = Some(f64::NAN), "--dp-epsilon must be"),
        (|s| s.dp_delta = Some(0.0), "--dp-delta must be"),
        (|s| s.dp_rounds = Some(0), "--dp-rounds must be"),
        (|s| s.dp_epsilon = Some(1e6), "fewer than 16"),
        (|s| (s.dp_epsilon, s.dp_rounds) = (Some(1e-3), Some(100_000)), "too long for a proof"),
    ];
    for (change, words) in cases {
        let refusal = choose(10_000, 3, &options(change)).unwrap_err().to_string();
        assert!(refusal.contains(words), "{words:?} in {refusal}");
    }
}

#[test]
fn the_automatic_write_rate_is_1() {
    let mut options = options(|_| {});
    options.set_write_rate(WriteRate::Auto);
    let params = choose(1_000_000, 3, &options).unwrap().params;
    assert_eq!(params.written, params.subpackets());
}

#[test]
fn rules_with_less_noise_than_their_budget_calls_for_are_not_valid() {
    let Plan { mut rules, params, .. } = plan(|_| {});
    rules.privacy.as_mut().unwrap().noise_steps -= 1;
    assert!(rules.validate(&params).unwrap_err().to_string().contains("noise"));
}

#[test]
fn a_changed_budget_spreads_only_what_is_left() {
    let first = plan(|_| {});
    let half = first.rules.privacy.unwrap().charge(30);
    let stretched = plan(|s| (s.dp_rounds, s.dp_earlier) = (Some(150), half));
    // Half of the budget for four times the rounds takes twice the noise.
    let ratio = stretched.noise.unwrap().multiplier / first.noise.unwrap().multiplier;
    assert!((ratio - 2.0).abs() < 0.01, "{ratio}");
    let spent = |plan: &Plan, rounds| plan.rules.privacy.unwrap().spending(rounds).spent_epsilon;
    assert_eq!(spent(&stretched, 30), spent(&first, 30));
    assert!((spent(&stretched, 150) - 8.0).abs() < 1e-9);
}

proptest! {
    #[test]
    fn a_plan_has_room_for_its_noise_and_spends_its_budget_exactly(
        log_epsilon in -2f64..3.0,
        log_delta in -12f64..-1.0,
        rounds in 1u32..2000,
        min_updates in 2u32..5000,
        log_norm in -2f64..3.0,
        parameters in 1u64..10_000,
    ) {
        let epsilon = 10f64.powf(log_epsilon);
        let options = options(|settings| {
            settings.dp_epsilon = Some(epsilon);
            settings.dp_delta = Some(10f64.powf(log_delta));
            settings.dp_rounds = Some(rounds);
            settings.min_updates = min_updates;
            settings.max_norm = Some(10f64.powf(log_norm));
        });
        let plan = choose(parameters, 3, &options);
        prop_assume!(plan.is_ok());
        let Plan { rules, params, .. } = plan.unwrap();
        rules.validate(&params).unwrap();
        let privacy = rules.privacy.unwrap();
        let bound = rules.norm.unwrap();
        let sigma = f64::from(privacy.noise_steps);
        let room = f64::from(bound.proven_steps - bound.clip_steps);
        prop_assert!(room >= sigma * ((parameters as f64).sqrt() + 9.0));
        let drift = sigma * (16.0 * f64::from(min_updates) * f64::from(rounds)).sqrt();
        prop_assert!(8.0 * drift <= f64::from(1 << 28));
        let spent = [0, rounds / 2, rounds].map(|rounds| privacy.spending(rounds).spent_epsilon);
        prop_assert!(spent[0] == 0.0 && spent[1] < spent[2]);
        prop_assert!((0.999_999..=1.0).contains(&(spent[2] / epsilon)));
    }
}
