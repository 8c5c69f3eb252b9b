//! `pruw rounds` and `rollback`.

use std::{collections::BTreeMap, fmt::Write};

use pruw_client::{Name, Owner, RoundSummary, Submission, list_rounds};
use serde_json::json;
use time::OffsetDateTime;

use crate::output::{KeyArgs, warn};

#[derive(Debug, clap::Args)]
pub(crate) struct RoundsArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// List only the rounds below this one
    #[arg(long, value_name = "ROUND")]
    before: Option<u64>,
    /// List only this many, the newest
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
}

pub(crate) async fn rounds(args: RoundsArgs) -> anyhow::Result<()> {
    let (key, options) = args.key.open(|key, options| Ok((key.clone(), options)))?;
    let rounds = list_rounds(&key, options, args.before, args.limit.unwrap_or(u32::MAX)).await?;
    let lines: Vec<String> = rounds.iter().map(describe).collect::<Result<_, _>>()?;
    let text = if lines.is_empty() { "no closed round".into() } else { lines.join("\n") };
    args.key.client.print(&rounds, text)
}

#[derive(Debug, clap::Args)]
pub(crate) struct RollbackArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The version whose values the model gets again
    #[arg(long, value_name = "VERSION")]
    to: u64,
}

pub(crate) async fn rollback(RollbackArgs { key, to }: RollbackArgs) -> anyhow::Result<()> {
    let done = key.open(Owner::with_options)?.rollback(to).await?;
    warn(&done.warnings);
    let text = format!("version {} has the values of version {to}", done.version);
    key.client.print(&json!({ "version": done.version, "to": to }), text)
}

fn describe(round: &RoundSummary) -> Result<String, std::fmt::Error> {
    let RoundSummary { version, included, dropped, .. } = round;
    let time = utc(round.decided_at_ms);
    if round.rolled_back_to == Some(*version) {
        return Ok(format!("round {version}, {time}: void, after a restore from backup"));
    }
    if let Some(to) = round.rolled_back_to {
        return Ok(format!("round {version}, {time}: rolled back to version {to}"));
    }
    let mut text = format!("round {version}, {time}: {included} included, {dropped} dropped");
    if round.skipped_rows > 0 {
        write!(text, ", {} rows skipped", round.skipped_rows)?;
    }
    if !round.cohorts.is_empty() {
        let names: Vec<_> = round.cohorts.iter().map(|name| name.as_str()).collect();
        write!(text, "\n  cohorts: {}", names.join(", "))?;
    }
    let mut by_fate = BTreeMap::<_, Vec<_>>::new();
    for update in round.updates.iter().flatten() {
        by_fate.entry(update.dropped).or_default().push(update);
    }
    for (fate, updates) in by_fate {
        match fate {
            None => write!(text, "\n  included from {}", senders(&updates))?,
            Some(reason) => write!(text, "\n  dropped from {}: {reason}", senders(&updates))?,
        }
    }
    Ok(text)
}

/// Each name once, with its count if the key sent several updates.
fn senders(updates: &[&Submission]) -> String {
    let mut counts = BTreeMap::<_, u32>::new();
    for update in updates {
        *counts.entry(update.key.as_ref().map_or("an unknown key", Name::as_str)).or_default() += 1;
    }
    let counted = |(name, count): (&str, u32)| match count {
        1 => name.to_owned(),
        _ => format!("{name} ({count})"),
    };
    counts.into_iter().map(counted).collect::<Vec<_>>().join(", ")
}

fn utc(milliseconds: u64) -> String {
    let Ok(time) = OffsetDateTime::from_unix_timestamp((milliseconds / 1000) as i64) else {
        return "at no valid time".into();
    };
    let (hour, minute, second) = time.to_hms();
    format!("{} {hour:02}:{minute:02}:{second:02} UTC", time.date())
}
