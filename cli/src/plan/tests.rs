use clap::Parser;
use pruw_core::{Scheme, plan::Plan};

use super::*;

const MANUAL: &str = include_str!("../../../docs/train/planning.md");

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: PlanArgs,
}

fn parse(line: &str) -> Result<PlanArgs, clap::Error> {
    let words = ["plan"].into_iter().chain(line.split_whitespace());
    Command::try_parse_from(words).map(|command| command.args)
}

/// What the command prints on stdout and on stderr.
fn printed(line: &str) -> anyhow::Result<(String, String)> {
    let mut out = Vec::new();
    let mut notes = Vec::new();
    report(&parse(line)?, &mut out, &mut notes)?;
    Ok((String::from_utf8(out)?, String::from_utf8(notes)?))
}

fn plotted(line: &str) -> anyhow::Result<String> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("plot.svg");
    let args = PlanArgs { svg: Some(path.clone()), ..parse(line)? };
    report(&args, &mut io::sink(), &mut io::sink())?;
    Ok(fs::read_to_string(path)?)
}

fn applied(flags: &str, base: &PlanOptions) -> PlanOptions {
    parse(&format!("--parameters 1 --nodes 1 {flags}")).unwrap().model.apply(base.clone())
}

#[test]
fn json_lists_what_fits_and_stderr_explains_the_rest() {
    let (out, notes) = printed("--parameters 1000 --nodes 4 --segments 10 --json").unwrap();
    let plans: Vec<Plan> = serde_json::from_str(&out).unwrap();
    let chosen = Vec::from_iter(plans.iter().map(|plan| (plan.scheme, plan.segments)));
    assert_eq!(chosen, [(Scheme::Case1, 10), (Scheme::Direct, 1)]);
    assert!(notes.contains("case2") && notes.contains("6 nodes"), "{notes}");
}

#[test]
fn the_advice_and_the_table_lead_with_a_guarded_model_where_it_fits() {
    let row = |out: &str, name: &str| {
        let cells = out.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        Vec::from_iter(cells.split_whitespace()).join(" ")
    };
    for (flags, schemes, advice) in [
        ("--nodes 4", "guarded case1 direct", ["Take --guarded", "5 nodes with --spare 1"]),
        ("--nodes 5", "guarded case1 direct", ["Take --guarded", "Without it"]),
        ("--nodes 4 --guarded", "guarded", ["Take --guarded", "5 nodes with --spare 1"]),
        ("--nodes 7 --guarded --collusion 2", "guarded", ["Take --guarded", "8 nodes with"]),
        ("--nodes 4 --scheme case1", "case1", ["Take --guarded", "5 nodes"]),
        ("--nodes 3", "direct direct", ["does not fit", "at least 4 nodes"]),
        ("--nodes 11", "direct case1 case2 direct", ["does not fit", "at most 10 nodes"]),
    ] {
        let (out, _) = printed(&format!("--parameters 200000 {flags}")).unwrap();
        assert_eq!(row(&out, "scheme"), schemes);
        let lines = Vec::from_iter(out.split_once("\n\n").unwrap().1.lines());
        assert!(lines[0].contains(advice[0]) && lines[1].contains(advice[1]), "{out}");
    }
    let (out, _) = printed("--parameters 200000 --nodes 4 --write-rate 0.5").unwrap();
    assert!(row(&out, "  in an update").starts_with("100000 "), "{out}");
}

#[test]
fn too_few_nodes_to_mix_are_refused_with_the_number_that_would_do() {
    for (flags, needed) in [
        ("--scheme direct", 3),
        ("--scheme direct --collusion 2", 5),
        ("--scheme direct --collusion 2 --spare 1", 6),
        ("--scheme case1 --spare 1", 5),
        ("--scheme case2", 6),
    ] {
        let on = |nodes| printed(&format!("--parameters 1000 --mix {flags} --nodes {nodes}"));
        let error = on(needed - 1).unwrap_err().to_string();
        assert!(error.contains(&format!("needs at least {needed} nodes")), "{error}");
        on(needed).unwrap();
    }
}

#[test]
fn bad_input_is_named_once() {
    for (flags, cause) in [
        ("--leakage-bits -1", "0 or more"),
        ("--write-rate 2", "write rate"),
        ("--write-rate most", "auto or a fraction"),
        ("--guarded --planned-rounds 0", "at least 1"),
        ("--planned-rounds 100", "give it with --guarded"),
        ("--guarded --planned-rounds 100 --write-rate 0.1", "no number for --write-rate"),
        ("--node-bytes lots", "such as 4GiB"),
        ("--scheme case3", "case1, case2 or direct"),
        ("--segments 2 --leakage-bits 1", "cannot be used with"),
        ("--scheme case1 --node-bytes 1KiB", "what would fit"),
    ] {
        let error = printed(&format!("--parameters 1000 --nodes 7 {flags}")).unwrap_err();
        assert_eq!(error.to_string().matches(cause).count(), 1, "{error}");
    }
}

#[test]
fn flags_change_only_what_they_name() {
    let base = applied("--scheme case2 --segments 9 --balanced --spare 1", &PlanOptions::default());
    let changed = applied("--write-rate 0.5 --node-bytes 4GiB", &base);
    assert_eq!((changed.scheme, changed.segments), (Some(Scheme::Case2), Some(9)));
    assert_eq!((changed.settings.write_rate, changed.node_bytes), (0.5, Some(4 << 30)));
    assert_eq!((changed.settings.balanced, changed.settings.spare), (true, 1));
    assert!(!applied("--balanced=false", &base).settings.balanced);

    let budgeted = applied("--leakage-bits 3", &base);
    assert_eq!((budgeted.segments, budgeted.leakage_bits), (None, Some(3.0)));
    assert_eq!(applied("--segments 4", &budgeted).leakage_bits, None);
}

#[test]
fn a_longer_run_writes_less_also_after_a_rotation() {
    // A rotation starts from the number that the owner's key has.
    let stored = applied("--guarded --write-rate 0.5", &PlanOptions::default());
    let rate = |rounds: u32, parameters| {
        let options = applied(&format!("--planned-rounds {rounds}"), &stored);
        options.resolved(parameters, 4).settings.write_rate
    };
    let rates = [3, 4, 20, 40, 100, u32::MAX].map(|rounds| rate(rounds, 1_000_000));
    assert_eq!(rates, [1.0, 0.75, 0.15, 0.08, 0.05, 0.05]);
    assert_eq!(rate(100, 100_000), 1.0);
}

#[test]
fn auto_sets_both_rates_and_gives_way_to_numbers() {
    let rates = |options: &PlanOptions| {
        let settings = options.resolved(1_000, 4).settings;
        (settings.write_rate, settings.read_rate)
    };
    let auto = applied("--write-rate auto", &PlanOptions::default());
    assert_eq!(rates(&auto), (1.0, 1.0));
    assert_eq!(rates(&applied("--read-rate 0.2 --write-rate auto", &auto)), (1.0, 0.2));
    assert_eq!(rates(&applied("--write-rate 0.5", &auto)), (0.5, 1.0));
    let image = plotted("--parameters 200000 --nodes 4 --write-rate auto").unwrap();
    assert!(image.contains("15% written"));
}

#[test]
fn segments_are_not_carried_to_or_from_direct() {
    let case1 = applied("--scheme case1 --segments 9", &PlanOptions::default());
    assert_eq!(applied("--scheme case2", &case1).segments, Some(9));
    assert_eq!(applied("--scheme direct", &case1).segments, None);
    let direct = applied("--scheme direct --segments 1", &case1);
    assert_eq!(applied("--scheme case1", &direct).segments, None);
}

#[test]
fn the_manual_shows_what_the_command_prints() {
    let example = MANUAL.split("```").find_map(|block| block.strip_prefix("console\n$ pruw plan"));
    let (line, shown) = example.unwrap().split_once('\n').unwrap();
    assert_eq!(printed(line).unwrap().0, shown);

    let line = MANUAL.lines().find(|line| line.ends_with("--svg docs/img/leakage.svg")).unwrap();
    let image = plotted(line.strip_prefix("pruw plan").unwrap()).unwrap();
    assert_eq!(image, include_str!("../../../docs/img/leakage.svg"));
}

#[test]
fn plots_models_of_any_size() {
    for (parameters, nodes) in [(1, 4), (7, 6), (1_000, 7), (1_000_000_000, 11)] {
        let image = plotted(&format!("--parameters {parameters} --nodes {nodes}")).unwrap();
        assert!(image.contains("<circle") && !image.contains("NaN") && !image.contains("inf"));
    }
    let error = plotted("--parameters 100 --nodes 3").unwrap_err();
    assert!(error.to_string().contains("add nodes"), "{error}");
}
