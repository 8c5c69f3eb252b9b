//! `pruw push`, `commit`, `pull` and `status`.

use std::{fmt::Write, path::PathBuf};

use pruw_client::{
    Conductor, Error, Key, Outcome, Receipt, Role, Status, Trainer, Weights, checkpoint,
};
use serde_json::json;

use crate::output::{KeyArgs, note, warn};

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
    /// Do not read the model first. Only the update's own size is then checked against the range
    #[arg(long)]
    no_sync: bool,
}

fn report_dropped(settled: &[(Receipt, Outcome)]) {
    for (receipt, outcome) in settled {
        if let Outcome::Dropped { reason } = outcome {
            let reason = reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
            note(format_args!(
                "note: round {} dropped an update{reason}; its values are sent again",
                receipt.round
            ));
        }
    }
}

pub(crate) async fn push(args: PushArgs) -> anyhow::Result<()> {
    let mut trainer = args.key.open(|key, options| match key.role() {
        Role::Trainer => Trainer::with_options(key, options),
        role => {
            Err(Error::Input(format!("this needs the trainer key, and was given the {role} key")))
        }
    })?;
    let delta = Weights::load(&args.delta)?;
    if let Some(path) = &args.state {
        trainer.keep_state(path)?;
    }
    let mut warnings = Vec::new();
    if !args.no_sync {
        let synced = trainer.sync().await?;
        report_dropped(&synced.settled);
        warnings = synced.warnings;
        warn(&warnings);
    }
    let mut submitted = trainer.submit(&delta, args.weight).await.map_err(|error| match (&error, &args.state) {
        (Error::Unsent(_), Some(_)) => anyhow::anyhow!("{error}\nThe state keeps the update. The same push again sends it, and counts it once."),
        _ => error.into(),
    })?;
    report_dropped(&submitted.settled);
    submitted.warnings.retain(|warning| !warnings.contains(warning));
    warn(&submitted.warnings);
    let (Receipt { round, id, .. }, params) = (submitted.receipt, trainer.key().params());
    let (written, subpackets) = (params.written, params.subpackets());
    if args.state.is_none() && written < subpackets {
        note("note: without --state, whatever this update leaves out of the delta is not kept");
    }
    let text =
        format!("staged update {id:.12} in round {round}: {written} of {subpackets} subpackets");
    args.key.client.print(&json!({ "round": round, "id": id }), text)
}

#[derive(Debug, clap::Args)]
pub(crate) struct CommitArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// Close this round, or show its result if it is closed. This makes the command safe to repeat
    #[arg(long, value_name = "ROUND")]
    round: Option<u64>,
}

pub(crate) async fn commit(args: CommitArgs) -> anyhow::Result<()> {
    let conductor = args.key.open(Conductor::with_options)?;
    let round = match args.round {
        Some(round) => conductor.commit_round(round).await?,
        None => conductor.commit().await?,
    };
    warn(&round.warnings);
    let (version, included, dropped) = (round.version, round.included.len(), round.dropped_count);
    let mut text = format!("version {version}: {included} included, {dropped} dropped");
    for update in &round.dropped {
        write!(text, "\n  dropped {:.12}: {}", update.id, update.reason)?;
    }
    let value = json!({
        "version": version,
        "included": included,
        "dropped": dropped,
        "included_updates": round.included,
        "dropped_updates": round.dropped,
    });
    args.key.client.print(&value, text)
}

#[derive(Debug, clap::Args)]
pub(crate) struct PullArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The file to write: .npz by that extension, and safetensors otherwise
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub(crate) async fn pull(args: PullArgs) -> anyhow::Result<()> {
    let mut trainer = args.key.open(Trainer::with_options)?;
    checkpoint::check_output(&args.out)?;
    anyhow::ensure!(
        !is_key(&args.out),
        "{} is a key, which the model would overwrite",
        args.out.display()
    );
    let synced = trainer.sync().await?;
    warn(&synced.warnings);
    let weights = trainer.weights()?;
    drop(trainer);
    weights.save(&args.out)?;
    if !weights.metadata.is_empty()
        && args.out.extension().is_some_and(|kind| kind.eq_ignore_ascii_case("npz"))
    {
        note("note: an .npz file has no place for the model's metadata");
    }
    let text = format!("wrote version {} to {}", synced.version, args.out.display());
    args.key.client.print(&json!({ "version": synced.version }), text)
}

/// Whether `path` holds a key. Only a file that starts like JSON is read in full.
fn is_key(path: &std::path::Path) -> bool {
    let mut start = [0; 2];
    let read = std::fs::File::open(path)
        .and_then(|mut file| std::io::Read::read_exact(&mut file, &mut start));
    read.is_ok() && start[0] == b'{' && Key::load(path).is_ok()
}

pub(crate) async fn status(args: KeyArgs) -> anyhow::Result<()> {
    let (key, options) = args.open(|key, options| Ok((key.clone(), options)))?;
    let status = Status::of(&key, options).await?;
    let Status { model, version, staged, .. } = &status;
    let state =
        if status.sealed { "is sealed (`pruw commit` finishes it), with" } else { "is open, with" };
    let mut text = format!(
        "{model} ({}): version {version}; round {} {state} {staged} staged",
        key.params().scheme,
        version + 1
    );
    if let Some(pause) = status.paused {
        write!(text, "\npaused for a {}", format!("{pause:?}").to_lowercase())?;
    }
    for node in &status.nodes {
        let version =
            node.version.map(|version| format!(", version {version}")).unwrap_or_default();
        let detail = node.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        write!(text, "\n  node {} ({}): {}{version}{detail}", node.node, node.url, node.state)?;
    }
    if !status.available {
        write!(text, "\nnot available: it takes {} current nodes", key.params().write_quorum())?;
    }
    args.client.print(&status, text)
}
