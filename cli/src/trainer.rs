//! What `push`, `resume` and `pull` share: opening a trainer, and telling what became of updates.

use pruw_client::{Error, Key, Options, Outcome, Receipt, Role, Trainer};
use serde::Serialize;

use crate::output::{KeyArgs, note};

/// The way to the model.
#[derive(Debug, clap::Args)]
pub(crate) struct ViaArgs {
    /// For a guarded model: go through `pruw conduct` at this URL, and contact no node
    #[arg(long, value_name = "URL")]
    via: Option<String>,
}

impl ViaArgs {
    /// The key, and the options that take this way.
    pub fn load(&self, key: &KeyArgs) -> anyhow::Result<(Key, Options)> {
        key.open(|key, mut options| {
            options.via.clone_from(&self.via);
            Ok((key.clone(), options))
        })
    }

    /// A trainer that can submit.
    pub fn open(&self, key: &KeyArgs) -> anyhow::Result<Trainer> {
        let (key, options) = self.load(key)?;
        let role = key.role();
        if role != Role::Trainer {
            let why = format!("this needs the trainer key, and was given the {role} key");
            return Err(Error::Input(why).into());
        }
        Ok(Trainer::with_options(&key, options)?)
    }
}

/// An update whose round is closed.
#[derive(Serialize)]
pub(crate) struct Settled {
    #[serde(flatten)]
    pub receipt: Receipt,
    #[serde(flatten)]
    pub outcome: Outcome,
}

impl std::fmt::Display for Settled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Receipt { round, id, .. } = self.receipt;
        match self.outcome {
            Outcome::Dropped { reason: Some(reason) } => {
                write!(f, "round {round} dropped update {id:.12}: {reason}")
            }
            Outcome::Dropped { reason: None } => write!(f, "round {round} dropped update {id:.12}"),
            _ => write!(f, "round {round} included update {id:.12}"),
        }
    }
}

/// What becomes of a dropped update's values, given a state file.
pub(crate) fn fate(trainer: &Trainer, outcome: Outcome) -> &'static str {
    match trainer.key().rules().privacy {
        _ if outcome == Outcome::LOST => "its values are never sent again: train anew",
        _ if trainer.key().is_in_cohort() => "in a cohort, its values are not kept",
        None => "its values are sent again with the next push",
        Some(_) => "with differential privacy, its values are not kept",
    }
}

pub(crate) fn report_dropped(trainer: &Trainer, settled: &[(Receipt, Outcome)]) {
    for (receipt, outcome) in settled {
        if let Outcome::Dropped { reason } = outcome {
            let reason = reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
            note(format_args!(
                "note: round {} dropped an update{reason}; {}",
                receipt.round,
                fate(trainer, *outcome)
            ));
        }
    }
}
