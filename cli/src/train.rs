//! `pruw commit` and `status`.

use std::fmt::Write;

use pruw_client::{CohortStatus, Conductor, Status};
use serde_json::json;

use crate::output::{KeyArgs, warn};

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
    let version = round.version;
    let included = round.included.len();
    let dropped = round.dropped_count;
    let mut text = format!("version {version}: {included} included, {dropped} dropped");
    if let Some(to) = round.rolled_back_to {
        text = format!("version {version}: the owner's rollback to version {to}");
    }
    for update in &round.dropped {
        let from = round.keys.get(&update.id).map(|key| format!(" from {key}")).unwrap_or_default();
        write!(text, "\n  dropped {:.12}{from}: {}", update.id, update.reason)?;
    }
    for node in &round.caught_up {
        write!(text, "\n  node {node} was behind, and is up to date")?;
    }
    let skipped_rows = round.warnings.iter().find_map(|warning| match warning {
        pruw_client::Warning::SkippedRows { count, .. } => Some(*count),
        _ => None,
    });
    let repeated_rows = round.warnings.iter().find_map(|warning| match warning {
        pruw_client::Warning::RepeatedRows { count, .. } => Some(*count),
        _ => None,
    });
    let value = json!({
        "caught_up": round.caught_up,
        "skipped_rows": skipped_rows.unwrap_or(0),
        "repeated_rows": repeated_rows.unwrap_or(0),
        "version": version,
        "included": included,
        "dropped": dropped,
        "included_updates": round.included,
        "dropped_updates": round.dropped,
        "keys": round.keys,
        "rolled_back_to": round.rolled_back_to,
    });
    args.key.client.print(&value, text)
}

pub(crate) async fn status(args: KeyArgs) -> anyhow::Result<()> {
    let (key, options) = args.open(|key, options| Ok((key.clone(), options)))?;
    let status = Status::of(&key, options).await?;
    let Status { model, version, staged, .. } = &status;
    let state =
        if status.sealed { "is sealed (`pruw commit` finishes it), with" } else { "is open, with" };
    let kind =
        if key.is_guarded() { "guarded".to_owned() } else { key.params().scheme.to_string() };
    let mut text = format!(
        "{model} ({kind}): version {version}; round {} {state} {staged} staged",
        version + 1
    );
    if let Some(capacity) = status.capacity {
        write!(text, ", of at most {capacity}")?;
    }
    if let Some(open_round) = &status.open_round {
        write!(text, "\n{open_round}")?;
    }
    if let Some(spending) = status.privacy {
        write!(text, "\nprivacy budget: {spending}")?;
    }
    if let Some(pause) = status.paused {
        write!(text, "\npaused for a {}", format!("{pause:?}").to_lowercase())?;
    }
    for node in &status.nodes {
        let release = node.release.as_deref().unwrap_or("before 0.3.0");
        let version = node.version.map(|version| format!(", version {version}, pruw {release}"));
        let version = version.unwrap_or_default();
        let detail = node.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        write!(text, "\n  node {} ({}): {}{version}{detail}", node.node, node.url, node.state)?;
    }
    for CohortStatus { name, size, members, staged, retired, .. } in &status.cohorts {
        match members.len() as u32 {
            _ if *retired => write!(text, "\n  cohort {name}: retired")?,
            count if count < *size => {
                write!(text, "\n  cohort {name}: {count} of {size} enrolled")?
            }
            _ => write!(text, "\n  cohort {name}: {staged} of {size} staged")?,
        }
    }
    if !status.unpaired.is_empty() {
        write!(
            text,
            "\nnodes {:?} lack pair secrets, so a commit cannot catch a node up: `pruw repair` deals them",
            status.unpaired
        )?;
    }
    if !status.available {
        write!(
            text,
            "\nnot available: it takes {} current nodes",
            key.rules().closing_quorum(key.params())
        )?;
    }
    args.client.print(&status, text)
}
