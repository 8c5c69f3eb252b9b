//! An owner's choices as flags, which the command line and Python's keywords share.

use std::num::NonZeroU32;

use pruw_core::{
    Scheme,
    plan::{PlanOptions, WriteRate},
};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

/// What an owner chooses about a model. Every flag is optional.
#[derive(Clone, Debug, Default, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::Args))]
#[serde(deny_unknown_fields)]
pub struct PlanFlags {
    /// Trust neither the conductor nor any node: each checks all that it is handed. Implies
    /// --scheme direct, --mix and --write-rate auto
    #[cfg_attr(feature = "clap", arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true"))]
    guarded: Option<bool>,
    /// How positions are hidden: case1, case2 or direct
    #[cfg_attr(feature = "clap", arg(long, value_name = "S"))]
    scheme: Option<Scheme>,
    /// The number of segments: more need less storage, and leak about the indices
    #[cfg_attr(feature = "clap", arg(long, value_name = "B", conflicts_with = "leakage_bits"))]
    segments: Option<u32>,
    /// Take the segments with the least storage that leak at most this in one update
    #[cfg_attr(feature = "clap", arg(long, value_name = "E", allow_negative_numbers = true))]
    leakage_bits: Option<f64>,
    /// The fraction of the model in every update, or auto for one that trains about as well as
    /// dense updates (for a new model, auto if it is guarded and otherwise 0.01)
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", allow_negative_numbers = true))]
    #[serde(default, deserialize_with = "number_or_auto")]
    write_rate: Option<WriteRate>,
    /// How many rounds a guarded model will train for: a longer run needs a lower write rate.
    /// Implies --write-rate auto
    #[cfg_attr(feature = "clap", arg(long, value_name = "R", allow_negative_numbers = true, value_parser = parse_rounds))]
    #[serde(default, deserialize_with = "rounds_or_none")]
    planned_rounds: Option<NonZeroU32>,
    /// The fraction of the model in a top read (0.03 for a new model, 1 with --write-rate auto)
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", allow_negative_numbers = true))]
    read_rate: Option<f64>,
    /// How many nodes may pool what they know (1 for a new model)
    #[cfg_attr(feature = "clap", arg(long, value_name = "T"))]
    collusion: Option<u32>,
    /// How many nodes may be down while work goes on (0 for a new model)
    #[cfg_attr(feature = "clap", arg(long, value_name = "COUNT"))]
    spare: Option<u32>,
    /// The fewest updates that a round may add up (2 for a new model)
    #[cfg_attr(feature = "clap", arg(long, value_name = "COUNT"))]
    min_updates: Option<u32>,
    /// Write the same number of subpackets in every segment, so that their counts leak nothing
    #[cfg_attr(feature = "clap", arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true"))]
    balanced: Option<bool>,
    /// Mix each round's updates, so that no node can tell who wrote where
    #[cfg_attr(feature = "clap", arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true"))]
    mix: Option<bool>,
    /// Scale every update down to this L2 norm, with a proof; or off. `plan` shows what a cheat can still add
    #[cfg_attr(feature = "clap", arg(long, value_name = "X", allow_negative_numbers = true, value_parser = parse_norm))]
    #[serde(default, deserialize_with = "number_or_off")]
    max_norm: Option<MaxNorm>,
    /// Differential privacy: the ε of all rounds together. Needs --max-norm and --write-rate 1
    #[cfg_attr(feature = "clap", arg(long, value_name = "E", allow_negative_numbers = true))]
    dp_epsilon: Option<f64>,
    /// Differential privacy: the δ of all rounds together
    #[cfg_attr(feature = "clap", arg(long, value_name = "D", allow_hyphen_values = true))]
    dp_delta: Option<f64>,
    /// Differential privacy: the rounds that the budget is spread over. No more can follow
    #[cfg_attr(feature = "clap", arg(long, value_name = "R"))]
    dp_rounds: Option<u32>,
    /// The most that one node may store, such as 4GiB (otherwise 1GiB, and no limit for direct)
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", value_parser = parse_size))]
    node_bytes: Option<u64>,
}

/// A norm bound, or `None` to take one away at a rotation.
#[derive(Clone, Copy, Debug)]
struct MaxNorm(Option<f64>);

impl PlanFlags {
    /// `base`, with what these flags change.
    pub fn apply(&self, mut base: PlanOptions) -> PlanOptions {
        match self.guarded {
            Some(true) if !base.settings.guarded => base.guard(),
            Some(false) => base.settings.guarded = false,
            _ => {}
        }
        let scheme = self.scheme.or(base.scheme);
        // `direct` has no segments, so their number means nothing across a change to or from it.
        if (scheme == Some(Scheme::Direct)) != (base.scheme == Some(Scheme::Direct)) {
            base.segments = None;
        }
        base.scheme = scheme;
        if self.segments.is_some() || self.leakage_bits.is_some() {
            (base.segments, base.leakage_bits) = (self.segments, self.leakage_bits);
        }
        base.node_bytes = self.node_bytes.or(base.node_bytes);
        // Before the read rate, since `auto` brings one of its own.
        if let Some(rate) = self.write_rate.or(self.planned_rounds.map(|_| WriteRate::Auto)) {
            base.set_write_rate(rate);
            base.planned_rounds = self.planned_rounds;
        }
        let settings = &mut base.settings;
        settings.read_rate = self.read_rate.unwrap_or(settings.read_rate);
        settings.collusion = self.collusion.unwrap_or(settings.collusion);
        settings.spare = self.spare.unwrap_or(settings.spare);
        settings.min_updates = self.min_updates.unwrap_or(settings.min_updates);
        settings.balanced = self.balanced.unwrap_or(settings.balanced);
        settings.mix = self.mix.unwrap_or(settings.mix);
        settings.max_norm = self.max_norm.map_or(settings.max_norm, |given| given.0);
        settings.dp_epsilon = self.dp_epsilon.or(settings.dp_epsilon);
        settings.dp_delta = self.dp_delta.or(settings.dp_delta);
        settings.dp_rounds = self.dp_rounds.or(settings.dp_rounds);
        base
    }
}

fn number_or_auto<'de, D: Deserializer<'de>>(input: D) -> Result<Option<WriteRate>, D::Error> {
    match Value::deserialize(input)? {
        Value::Null => Ok(None),
        Value::Number(number) => Ok(number.as_f64().map(WriteRate::Fraction)),
        Value::String(word) if word == "auto" => Ok(Some(WriteRate::Auto)),
        other => Err(D::Error::custom(format!(
            "write_rate must be a number or \"auto\", and is {other}"
        ))),
    }
}

#[cfg(feature = "clap")]
fn parse_rounds(text: &str) -> Result<NonZeroU32, &'static str> {
    text.parse().map_err(|_| "give a whole number of rounds, at least 1")
}

fn rounds_or_none<'de, D: Deserializer<'de>>(input: D) -> Result<Option<NonZeroU32>, D::Error> {
    let given = Value::deserialize(input)?;
    Option::deserialize(&given).map_err(|_| {
        D::Error::custom(format!("planned_rounds must be a whole number above 0, and is {given}"))
    })
}

#[cfg(feature = "clap")]
fn parse_norm(text: &str) -> Result<MaxNorm, &'static str> {
    let number = (text != "off").then(|| text.parse()).transpose();
    number.map(MaxNorm).map_err(|_| "give a number such as 0.5, or off")
}

fn number_or_off<'de, D: Deserializer<'de>>(input: D) -> Result<Option<MaxNorm>, D::Error> {
    match Value::deserialize(input)? {
        Value::Null => Ok(None),
        Value::Number(number) => Ok(Some(MaxNorm(number.as_f64()))),
        Value::String(word) if word == "off" => Ok(Some(MaxNorm(None))),
        other => {
            Err(D::Error::custom(format!("max_norm must be a number or \"off\", and is {other}")))
        }
    }
}

#[cfg(feature = "clap")]
fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "give a size such as 4GiB, 500MB or 1000000")
}
