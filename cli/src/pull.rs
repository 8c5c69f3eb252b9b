//! `pruw pull`.

use std::{fs, path::PathBuf};

use anyhow::{Context, ensure};
use pruw_client::{Owner, Role, Trainer, Weights, checkpoint};
use serde_json::{Value, json};

use crate::{
    carry::check_overwrite,
    output::{KeyArgs, note, warn},
    trainer::{Settled, ViaArgs, report_dropped},
};

#[derive(Debug, clap::Args)]
pub(crate) struct PullArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The file to write: .npz by that extension, and safetensors otherwise
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Read this earlier version, with the owner's key
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["from", "state", "via"])]
    at: Option<u64>,
    /// With a trainer's key: leave out tensors that are out of range, and do not fail
    #[arg(long)]
    partial: bool,
    /// For a guarded model: read this file, which `publish` wrote, and contact nobody
    #[arg(long, value_name = "FILE", conflicts_with = "via")]
    from: Option<PathBuf>,
    /// The state file of the pushes. Only the changes are needed then, and their outcomes are shown
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    via: ViaArgs,
}

pub(crate) async fn run(args: PullArgs) -> anyhow::Result<()> {
    let (key, options) = args.via.load(&args.key)?;
    checkpoint::check_output(&args.out)?;
    check_overwrite(
        &args.out,
        [&args.from, &args.state].into_iter().flatten().map(|path| &**path),
    )?;
    let reads_as_owner = key.role() == Role::Owner && args.from.is_none() && args.state.is_none();
    let (weights, value) = if reads_as_owner || args.at.is_some() {
        let pulled = Owner::with_options(&key, options)?.pull(args.at).await?;
        warn(&pulled.warnings);
        (pulled.weights, json!({ "version": pulled.version }))
    } else {
        read(Trainer::with_options(&key, options)?, &args).await?
    };
    weights.save(&args.out)?;
    if !weights.metadata.is_empty()
        && args.out.extension().is_some_and(|kind| kind.eq_ignore_ascii_case("npz"))
    {
        note("note: an .npz file has no place for the model's metadata");
    }
    let text = format!("wrote version {} to {}", value["version"], args.out.display());
    args.key.client.print(&value, text)
}

/// The model as a trainer gets it, and what `--json` prints.
async fn read(mut trainer: Trainer, args: &PullArgs) -> anyhow::Result<(Weights, Value)> {
    if let Some(path) = &args.state {
        trainer.keep_state(path)?;
    }
    let synced = match &args.from {
        Some(path) => {
            let file = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            trainer.receive(&file).with_context(|| path.display().to_string())?
        }
        None => trainer.sync().await?,
    };
    report_dropped(&trainer, &synced.settled);
    warn(&synced.warnings);
    ensure!(synced.exact, "the read of version {} has outcomes, and no values", synced.version);
    let mut value = json!({ "version": synced.version });
    if args.state.is_some() {
        let settled = synced.settled.iter().map(|&(receipt, outcome)| Settled { receipt, outcome });
        value["settled"] = json!(Vec::from_iter(settled));
    }
    if args.state.is_some() && trainer.key().is_guarded() {
        value["since"] = json!(trainer.since());
        // A file lists only some rounds. This trainer may have missed the ones that had its own.
        let unlisted = trainer.in_flight().into_iter().find(|own| own.round <= synced.version);
        if let Some(round) = unlisted.map(|receipt| receipt.round) {
            note(format_args!(
                "note: the file does not say what round {round} did with this trainer's update; one \
                 from `pruw publish --since {}` does",
                round - 1
            ));
        }
    }
    if !args.partial {
        return Ok((trainer.into_weights()?, value));
    }
    let (weights, left_out) = trainer.readable_weights()?;
    warn(&left_out);
    Ok((weights, value))
}
