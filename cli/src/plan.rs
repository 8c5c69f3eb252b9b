//! `pruw plan`, and the flags that describe a model.

mod advice;
mod flags;
mod plot;
mod svg;
mod table;
#[cfg(test)]
mod tests;

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use pruw_core::plan::{self, PlanOptions};

pub use flags::ModelFlags;

/// The arguments of `pruw plan`.
#[derive(Debug, clap::Args)]
pub struct PlanArgs {
    /// Trained parameters in the model
    #[arg(long, value_name = "L")]
    parameters: u64,
    /// Nodes in the cluster
    #[arg(long, value_name = "N")]
    nodes: u32,
    #[command(flatten)]
    model: ModelFlags,
    /// Print a JSON list with one entry for each scheme that fits
    #[arg(long)]
    json: bool,
    /// Also plot leakage and storage against the number of segments
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// Prints the plan of each scheme that fits, and on stderr why the others do not.
pub fn run(args: PlanArgs) -> anyhow::Result<()> {
    report(&args, &mut io::stdout(), &mut io::stderr())
}

fn report(args: &PlanArgs, out: &mut impl Write, notes: &mut impl Write) -> anyhow::Result<()> {
    let options = args.model.apply(PlanOptions::default());
    let mut plans = Vec::new();
    let mut refusals = Vec::new();
    for (_, outcome) in plan::compare(args.parameters, args.nodes, &options) {
        match outcome {
            Ok(plan) => plans.push(plan),
            Err(error) => refusals.push(error.to_string()),
        }
    }
    // A bad flag is refused by every scheme in the same words.
    refusals.dedup();
    ensure!(!plans.is_empty(), "{}", refusals.join("\n"));
    if let Some(path) = &args.svg {
        let settings = options.resolved(args.parameters, args.nodes).settings;
        let image = plot::trade_off(args.parameters, args.nodes, &settings)?;
        fs::write(path, image).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = if args.json {
        serde_json::to_string_pretty(&plans)?
    } else {
        let advice = advice::Advice::new(args.parameters, args.nodes, &args.model);
        let first = advice.best().filter(|best| options.scheme.is_none() && !plans.contains(best));
        let columns = Vec::from_iter(first.into_iter().chain(&plans).cloned());
        format!("{}\n\n{}", table::render(&columns), advice.render(&plans))
    };
    writeln!(out, "{text}")?;
    for refusal in refusals {
        writeln!(notes, "note: {refusal}")?;
    }
    Ok(())
}
