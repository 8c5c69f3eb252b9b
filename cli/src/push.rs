//! `pruw push` and `resume`.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::Duration,
};

use pruw_client::{
    Base, Error, Outcome, Receipt, SubmitOptions, Submitted, Trainer, Weights, Whereabouts,
};
use serde_json::{Value, json};

use crate::{
    carry::Output,
    output::{KeyArgs, note, warn},
    trainer::{Settled, ViaArgs, fate, report_dropped},
};

#[derive(Debug, clap::Args)]
pub(crate) struct PushArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The change to the weights, in any form that `create --weights` takes
    #[arg(long, value_name = "PATH")]
    delta: PathBuf,
    /// This trainer's share of the round's examples; the delta is multiplied by it
    #[arg(long, value_name = "W", default_value_t = 1.0, allow_negative_numbers = true)]
    weight: f64,
    /// Keeps what was not sent, or was dropped, for the next push
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Read nothing of the model first. Only the update's own size is then checked against the range
    #[arg(long)]
    no_sync: bool,
    /// The version that the delta was trained from, as `pull` printed it. A stale one gets a warning
    #[arg(long, value_name = "VERSION")]
    base: Option<u64>,
    /// Refuse the delta if more than this many rounds have closed since its base
    #[arg(long, value_name = "ROUNDS", requires = "base")]
    max_staleness: Option<u64>,
    /// Scale deltas down once they prove to lead to the same target in every round, as a solver's do
    #[arg(long, requires = "state")]
    damp: bool,
    /// Wait until the round is closed, and send the update again to any node that loses it
    #[arg(long)]
    wait: bool,
    /// For a guarded model: write the sealed update to this file for `stage`, and contact nobody
    #[arg(long, value_name = "FILE", requires = "state", conflicts_with_all = ["via", "wait"])]
    out: Option<PathBuf>,
    #[command(flatten)]
    via: ViaArgs,
}

#[derive(Debug, clap::Args)]
pub(crate) struct ResumeArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The state file of the pushes
    #[arg(long, value_name = "FILE")]
    state: PathBuf,
    /// Go on until their rounds are closed
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    via: ViaArgs,
}

/// The process ends with its command, and with it any upload to a slow spare node.
fn linger(key: &KeyArgs) -> Duration {
    key.client.options().timeout / 3
}

pub(crate) async fn push(args: PushArgs) -> anyhow::Result<()> {
    let mut trainer = args.via.open(&args.key)?;
    let delta = Weights::load(&args.delta)?;
    if let Some(path) = &args.state {
        trainer.keep_state(path)?;
    }
    trainer.set_max_staleness(args.max_staleness);
    if let Some(out) = &args.out {
        return seal(&mut trainer, &delta, out, &args);
    }
    let submitted = submit(&mut trainer, &delta, &args).await?;
    let params = trainer.key().params();
    if args.state.is_none() && params.written < params.subpackets() {
        note("note: without --state, whatever this update leaves out of the delta is not kept");
    }
    if submitted.repeats_positions {
        note(
            "note: this update repeats the positions of a dropped one; the rest of the delta waits for the next push",
        );
    }
    let receipt = submitted.receipt;
    let Receipt { round, id, .. } = receipt;
    let text = format!("staged update {id:.12} in round {round}: {}", extent(&trainer));
    let mut value = to_json(&submitted);
    if !args.wait {
        return args.key.client.print(&value, text);
    }
    note(text);
    let outcome = trainer.wait(&receipt).await.map_err(|error| {
        anyhow::anyhow!(
            "{error}\nThe push itself is done, and the same push again would be a new one."
        )
    })?;
    let settled = Settled { receipt, outcome };
    // With a state the values are still on their way, so a repeat would count them twice.
    if outcome != Outcome::Included {
        anyhow::ensure!(outcome != Outcome::LOST, "{settled}; {}", fate(&trainer, outcome));
        let is_forgotten = trainer.key().rules().privacy.is_some() || trainer.key().is_in_cohort();
        anyhow::ensure!(!is_forgotten, "{settled}; {}: push them again", fate(&trainer, outcome));
        anyhow::ensure!(
            args.state.is_some(),
            "{settled}. Without --state its values are not kept: push them again"
        );
        note("note: the state keeps its values, and the next push sends them");
    }
    value["outcome"] = json!(outcome)["outcome"].take();
    args.key.client.print(&value, settled)
}

/// How much of the model an update writes.
fn extent(trainer: &Trainer) -> String {
    let params = trainer.key().params();
    let unit = if trainer.key().is_guarded() { "values" } else { "subpackets" };
    format!("{} of {} {unit}", params.written, params.subpackets())
}

fn to_json(submitted: &Submitted) -> Value {
    let clipped_from = submitted.warnings.iter().find_map(|warning| match warning {
        pruw_client::Warning::Clipped { norm, .. } => Some(*norm),
        _ => None,
    });
    json!({
        "round": submitted.receipt.round,
        "id": submitted.receipt.id,
        "repeats_positions": submitted.repeats_positions,
        "norm": submitted.norm,
        "clipped_from": clipped_from,
    })
}

/// Writes the update to `out`. Until the next read, the same push writes the same file again.
fn seal(trainer: &mut Trainer, delta: &Weights, out: &Path, args: &PushArgs) -> anyhow::Result<()> {
    anyhow::ensure!(
        trainer.version().is_some() || !trainer.key().is_guarded(),
        "the state has no model to seal an update for: run `pruw pull --from FILE` with this --state"
    );
    let inputs = [args.state.as_deref(), Some(args.delta.as_path())];
    let output = Output::prepare(out, inputs.into_iter().flatten())?;
    let mut options = SubmitOptions::default();
    options.base = args.base.map_or(Base::Copy, Base::Version);
    options.damp = Some(args.damp);
    let sealed = trainer.seal_with(delta, args.weight, options)?;
    output.write(&sealed.bytes).map_err(|error| {
        anyhow::anyhow!("{error:#}\nThe state keeps the update, and the same push again writes it.")
    })?;
    warn(&sealed.submitted.warnings);
    let Receipt { round, id, .. } = sealed.submitted.receipt;
    let text = format!(
        "sealed update {id:.12} for round {round} in {}: {}",
        out.display(),
        extent(trainer)
    );
    args.key.client.print(&to_json(&sealed.submitted), text)
}

async fn submit(
    trainer: &mut Trainer,
    delta: &Weights,
    args: &PushArgs,
) -> anyhow::Result<Submitted> {
    let mut warnings = Vec::new();
    if !args.no_sync {
        let synced = trainer.sync_for(delta, args.weight).await;
        if synced.is_err() {
            // Too few nodes for a read can still take an earlier update that they lack.
            let _ = trainer.put_back(Duration::ZERO).await;
        }
        let synced = synced?;
        report_dropped(trainer, &synced.settled);
        warnings = synced.warnings;
        warn(&warnings);
    }
    let mut options = SubmitOptions::default();
    options.linger = linger(&args.key);
    // The copy serves only to check ranges. The delta was trained from some file that was pulled.
    options.base = args.base.map_or(Base::Unknown, Base::Version);
    options.damp = Some(args.damp);
    let submitted = trainer.submit_with(delta, args.weight, options).await;
    let mut submitted = submitted.map_err(|error| match (&error, &args.state) {
        (Error::Unsent(_), Some(_)) => anyhow::anyhow!(
            "{error}\nThe state keeps the update. The same push again sends it, and counts it once."
        ),
        _ => error.into(),
    })?;
    report_dropped(trainer, &submitted.settled);
    submitted.warnings.retain(|warning| !warnings.contains(warning));
    warn(&submitted.warnings);
    Ok(submitted)
}

fn describe(Whereabouts { receipt, holders, sent_again, .. }: &Whereabouts) -> String {
    let list = |nodes: &[u32]| nodes.iter().map(u32::to_string).collect::<Vec<_>>().join(", ");
    let place = match holders.len() {
        0 => "no node".to_owned(),
        1 => format!("node {}", list(holders)),
        _ => format!("nodes {}", list(holders)),
    };
    let mut text =
        format!("update {:.12} waits for round {} at {place}", receipt.id, receipt.round);
    if !sent_again.is_empty() {
        text += &format!(" (sent again to {})", list(sent_again));
    }
    text
}

pub(crate) async fn resume(args: ResumeArgs) -> anyhow::Result<()> {
    let mut trainer = args.via.open(&args.key)?;
    anyhow::ensure!(
        args.state.exists(),
        "{} does not exist: give the file that `pruw push --state` wrote",
        args.state.display()
    );
    trainer.keep_state(&args.state)?;
    let mut found = trainer.put_back(linger(&args.key)).await?;
    if args.wait {
        found.pending.iter().for_each(|pending| note(describe(pending)));
        for Whereabouts { receipt, .. } in found.pending.drain(..) {
            found.settled.push((receipt, trainer.wait(&receipt).await?));
        }
    }
    let settled = found.settled.into_iter().map(|(receipt, outcome)| Settled { receipt, outcome });
    let settled: Vec<_> = settled.collect();
    let dropped = settled.iter().filter(|settled| settled.outcome != Outcome::Included);
    for fate in BTreeSet::from_iter(dropped.map(|settled| fate(&trainer, settled.outcome))) {
        note(format_args!("note: an update was dropped; {fate}"));
    }
    let mut lines: Vec<_> = settled.iter().map(Settled::to_string).collect();
    lines.extend(found.pending.iter().map(describe));
    let params = trainer.key().params();
    // A guarded update has arrived once an honest node holds it.
    let quorum =
        if trainer.key().is_guarded() { params.collusion + 1 } else { params.write_quorum() };
    let quorum = quorum as usize;
    anyhow::ensure!(
        found.pending.iter().all(|pending| pending.holders.len() >= quorum),
        "an update must be at {quorum} nodes, and the others cannot take it now: see `pruw status`, and resume again\n  {}",
        lines.join("\n  ")
    );
    let text = if lines.is_empty() { "no update is in flight".into() } else { lines.join("\n") };
    args.key.client.print(&json!({ "pending": found.pending, "settled": settled }), text)
}
