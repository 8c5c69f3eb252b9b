//! The planner's figures, choices and refusals.

use bytesize::ByteSize;
use pruw_core::{
    Params, Scheme,
    field::Q,
    leakage::Leakage,
    plan::{Plan, PlanError, PlanOptions, WriteRate, choose, compare},
};

fn options(scheme: Scheme, change: impl FnOnce(&mut PlanOptions)) -> PlanOptions {
    let mut options = PlanOptions::default();
    options.scheme = Some(scheme);
    change(&mut options);
    options
}

fn refusal(parameters: u64, nodes: u32, options: &PlanOptions) -> String {
    choose(parameters, nodes, options).unwrap_err().to_string()
}

#[test]
fn costs_are_those_of_the_paper() {
    for (scheme, nodes, factor) in [(Scheme::Case1, 7, 3.0), (Scheme::Case2, 11, 5.0)] {
        let plan = choose(12_000, nodes, &options(scheme, |o| o.segments = Some(10))).unwrap();
        let (n, index) = (f64::from(nodes), 6_000f64.log(Q.into()));
        assert_eq!((plan.subpacket_size, plan.quorum, plan.spare), (2, nodes, 0));
        assert!(
            (plan.read_cost - factor * 0.03 * (1.0 + index / n) / (1.0 - 1.0 / n)).abs() < 1e-12
        );
        assert!((plan.write_cost - factor * 0.01 * (1.0 + index) / (1.0 - 1.0 / n)).abs() < 1e-12);
    }
}

#[test]
fn accepts_large_models() {
    let case1 =
        choose(1_000_000, 7, &options(Scheme::Case1, |o| o.segments = Some(10_000))).unwrap();
    assert_eq!((case1.node_bytes, case1.rebuildable), (4 * (500_000 + 25_000_000), 2));
    assert!((case1.leakage_bits - 13_354.4).abs() < 0.05);
    let case2 =
        choose(1_000_000, 11, &options(Scheme::Case2, |o| o.segments = Some(5_000))).unwrap();
    assert_eq!(case2.node_bytes, 4 * (500_000 + 50_000_000 + 25_000_000));
    assert!(case2.leakage_error_bits > 0.0 && case2.to_string().contains('±'));
    let direct = choose(1_000_000_000, 3, &options(Scheme::Direct, |_| ())).unwrap();
    assert_eq!((direct.node_bytes, direct.rebuildable), (2_000_000_000, 0));
    assert_eq!((direct.leakage_bits, direct.leakage_bound_bits), (0.0, 0.0));
    for plan in [case1, case2, direct] {
        let json = serde_json::to_string(&plan).unwrap();
        assert_eq!(serde_json::from_str::<Plan>(&json).unwrap(), plan);
    }
}

#[test]
fn tiny_models_get_one_segment() {
    for (parameters, balanced) in (1..=40).flat_map(|n| [(n, false), (n, true)]) {
        let mut options = PlanOptions::default();
        options.settings.balanced = balanced;
        for (_, plan) in compare(parameters, 11, &options) {
            assert_eq!(plan.map(|plan| (plan.segments, plan.leakage_bits)), Ok((1, 0.0)));
        }
    }
}

/// Compares the search with trying every number of segments, for budgets across the whole range.
fn check_budgets(scheme: Scheme, parameters: u64, rate: f64, slack: f64) {
    let mut options = options(scheme, |o| o.settings.write_rate = rate);
    let entry = |segments| {
        let params = Params::new(scheme, parameters, 6, segments, &options.settings).unwrap();
        (Leakage::of(&params).cautious_bits(), params.node_bytes())
    };
    let all: Vec<(f64, u64)> = (1..=parameters as u32).map(entry).collect();
    for &(budget, _) in all.iter().step_by(all.len() / 18) {
        options.leakage_bits = Some(budget);
        let plan = choose(parameters, 6, &options).unwrap();
        assert!(plan.leakage_bits + 3.0 * plan.leakage_error_bits <= budget + 1e-9);
        let within = all.iter().filter(|(bits, _)| *bits <= budget * slack);
        let least = within.map(|(_, bytes)| *bytes).min().unwrap();
        assert!(plan.node_bytes <= least, "{least} bytes keep within {budget} bits, but: {plan}");
    }
}

#[test]
fn a_budget_gives_the_least_storage() {
    for scheme in [Scheme::Case1, Scheme::Case2] {
        for (parameters, rate) in [(18, 0.1667), (120, 0.1667), (97, 0.9), (331, 0.01), (700, 0.02)]
        {
            check_budgets(scheme, parameters, rate, 1.0);
        }
    }
    check_budgets(Scheme::Case1, 5_003, 0.3, 1.0);
}

#[test]
fn a_budget_counts_the_error_of_an_estimate() {
    check_budgets(Scheme::Case2, 200, 0.3, 0.98);
}

#[test]
fn the_automatic_choice_takes_the_fewest_segments_that_are_modest() {
    let plan = choose(1_000_000, 7, &PlanOptions::default()).unwrap();
    assert!(plan.scheme == Scheme::Case1 && plan.node_bytes <= 128 << 20);
    let fewer = options(Scheme::Case1, |o| o.segments = Some(plan.segments - 1));
    assert!(choose(1_000_000, 7, &fewer).unwrap().node_bytes > 128 << 20);

    let grown = choose(10_000_000, 7, &PlanOptions::default()).unwrap();
    assert_eq!((grown.params.segment_size, grown.node_bytes), (16, 4 * 17 * 5_000_000));
}

#[test]
fn the_automatic_choice_in_case_2_leaks_little() {
    let plan = choose(200_000, 11, &options(Scheme::Case2, |_| ())).unwrap();
    assert!(plan.node_bytes <= 128 << 20);
    for segments in [400, 1_000, 3_000] {
        let other = choose(200_000, 11, &options(Scheme::Case2, |o| o.segments = Some(segments)));
        assert!(plan.leakage_bits < other.unwrap().leakage_bits);
    }
}

#[test]
fn balanced_selection_leaks_nothing_and_keeps_the_rate() {
    for (scheme, nodes) in [(Scheme::Case1, 7), (Scheme::Case2, 11)] {
        for (parameters, budget) in [(50_000, Some(0.0)), (300_000, None), (1_000_000, None)] {
            let balanced =
                |o: &mut PlanOptions| (o.settings.balanced, o.leakage_bits) = (true, budget);
            let plan = choose(parameters, nodes, &options(scheme, balanced)).unwrap();
            assert_eq!((plan.leakage_bits, plan.leakage_bound_bits), (0.0, 0.0));
            let rate = f64::from(plan.params.written * plan.subpacket_size) / parameters as f64;
            assert!((0.009..=0.011).contains(&rate), "{plan}");
        }
    }
}

/// Applies one remedy from a refusal as the command line would.
fn follow(remedy: &str, mut options: PlanOptions) -> PlanOptions {
    match remedy.split(' ').collect::<Vec<_>>()[..] {
        ["--scheme", name, ..] => (options.scheme, options.segments) = (name.parse().ok(), None),
        ["--segments", n, ..] => (options.segments, options.leakage_bits) = (n.parse().ok(), None),
        ["--leakage-bits", bits] => options.leakage_bits = bits.parse().ok(),
        ["--node-bytes", size] => options.node_bytes = Some(size.parse::<ByteSize>().unwrap().0),
        ["--balanced", ..] => options.settings.balanced = true,
        _ => panic!("unknown remedy {remedy}"),
    }
    options
}

#[test]
fn every_remedy_gives_a_plan() {
    let cases = [
        (1_000_000, options(Scheme::Case1, |o| o.segments = Some(10)), 3),
        (1_000_000, options(Scheme::Case2, |o| o.segments = Some(1)), 2),
        (1_000_000, options(Scheme::Case1, |o| o.leakage_bits = Some(100.0)), 4),
        (1_000_000, options(Scheme::Case2, |o| o.leakage_bits = Some(0.0)), 3),
        (100_000_000, options(Scheme::Case1, |_| ()), 3),
        (100_000_000, options(Scheme::Case2, |_| ()), 2),
        (100_000_000, options(Scheme::Case1, |o| o.settings.balanced = true), 3),
        (1_000_000, options(Scheme::Direct, |o| o.node_bytes = Some(1_000)), 1),
    ];
    for (parameters, options, count) in cases {
        let message = refusal(parameters, 11, &options);
        let (_, remedies) = message.split_once("what would fit: ").unwrap();
        assert_eq!(remedies.split(", or ").count(), count, "{message}");
        for remedy in remedies.split(", or ") {
            let plan = choose(parameters, 11, &follow(remedy, options.clone()));
            assert!(plan.is_ok(), "{remedy} of {message:?} gave {plan:?}");
        }
    }
}

#[test]
fn too_few_nodes_names_the_schemes_that_fit() {
    let message = refusal(1_000, 4, &options(Scheme::Case2, |_| ()));
    assert!(message.ends_with("--scheme case1, or --scheme direct, or 6 nodes"), "{message}");
}

#[test]
fn refuses_bad_options() {
    let both = options(Scheme::Case1, |o| (o.segments, o.leakage_bits) = (Some(2), Some(1.0)));
    assert_eq!(choose(100, 7, &both), Err(PlanError::SegmentsAndBudget));
    for bits in [f64::NAN, -1.0] {
        let budget = options(Scheme::Direct, |o| o.leakage_bits = Some(bits));
        assert!(refusal(100, 7, &budget).contains("0 or more"));
    }
    for segments in [0, 51, u32::MAX] {
        let given = options(Scheme::Case1, |o| o.segments = Some(segments));
        assert!(refusal(100, 7, &given).contains("segments must be between 1 and 50"));
    }
    for parameters in [0, u64::MAX] {
        assert!(refusal(parameters, 7, &PlanOptions::default()).contains("parameters"));
    }
    let rate = options(Scheme::Case2, |o| o.settings.write_rate = f64::NAN);
    assert!(refusal(100, 7, &rate).contains("write rate"));
}

#[test]
fn direct_takes_no_segments_but_stays_in_a_comparison() {
    let mut options = options(Scheme::Direct, |o| o.segments = Some(5));
    assert!(refusal(100, 7, &options).contains("no segments"));
    assert_eq!(compare(100, 7, &options).len(), 1);
    options.scheme = None;
    let segments = compare(100, 7, &options).into_iter().map(|(_, plan)| plan.unwrap().segments);
    assert_eq!(Vec::from_iter(segments), [5, 5, 1]);
}

fn auto(scheme: Scheme) -> PlanOptions {
    options(scheme, |o| o.set_write_rate(WriteRate::Auto))
}

fn write_rate(plan: &Plan) -> f64 {
    f64::from(plan.params.written) / f64::from(plan.params.subpackets())
}

#[test]
fn auto_writes_small_models_whole_with_little_storage() {
    for (scheme, parameters) in Scheme::ALL.into_iter().zip([100_000, 4_810, 12]) {
        let plan = choose(parameters, 6, &auto(scheme)).unwrap();
        assert_eq!((write_rate(&plan), plan.leakage_bound_bits), (1.0, 0.0));
        assert_eq!(plan.params.read, plan.params.subpackets());
        assert!(plan.node_bytes < 8 << 20, "{plan}");
    }
}

#[test]
fn auto_in_direct_uploads_a_third_of_dense_training_in_a_quarter_more_rounds() {
    for parameters in [100_001, 147_456, 1_000_000, 1_000_000_000] {
        for nodes in 3..=32 {
            let plan = choose(parameters, nodes, &auto(Scheme::Direct)).unwrap();
            let share = 1.25 * plan.upload_bytes as f64 / (4 * parameters) as f64;
            assert!((0.31..=1.0 / 3.0).contains(&share), "{share} of dense: {plan}");
        }
    }
}

#[test]
fn auto_puts_accuracy_before_bytes_where_a_value_costs_many_symbols() {
    for (scheme, nodes) in [(Scheme::Direct, 2), (Scheme::Case1, 7), (Scheme::Case2, 6)] {
        let plan = choose(1_000_000, nodes, &auto(scheme)).unwrap();
        assert!((write_rate(&plan) - 0.15).abs() < 1e-5, "{plan}");
    }
}
