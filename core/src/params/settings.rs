//! An owner's choices, and their defaults.

use super::DEFAULT_SCALE_BITS;
use crate::budget::Charge;

/// What an owner chooses about a model, apart from its scheme and segments.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The fraction of subpackets in every update.
    pub write_rate: f64,
    /// The fraction of subpackets in a `top` read.
    pub read_rate: f64,
    /// How many nodes may pool what they know and still learn nothing.
    pub collusion: u32,
    /// How many nodes may be down while work goes on.
    pub spare: u32,
    /// The fewest updates that a round may add up.
    pub min_updates: u32,
    /// Whether every update takes the same number of subpackets from every segment.
    pub balanced: bool,
    /// Whether a round's updates are mixed, so that no node can tell who wrote where.
    pub mix: bool,
    /// Whether nodes check all that they are handed, so that neither the conductor nor T nodes have
    /// to be trusted. It implies the direct scheme and mixing.
    pub guarded: bool,
    /// The length that trainers clip an update to. Each then proves that it is not much longer.
    pub max_norm: Option<f64>,
    /// The finest scale that the tensors can share under `max_norm`. Creating or rotating a model
    /// sets it from their ranges.
    pub scale_bits: i32,
    /// For differential privacy, the ε of the model's whole life. It goes with the next two, with
    /// `max_norm`, and with a write rate of 1.
    pub dp_epsilon: Option<f64>,
    /// The δ of the model's whole life.
    pub dp_delta: Option<f64>,
    /// The rounds that this budget is spread over.
    pub dp_rounds: Option<u32>,
    /// What is spent of it already. Creating or rotating a model sets this.
    pub dp_earlier: Charge,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            write_rate: 0.01,
            read_rate: 0.03,
            collusion: 1,
            spare: 0,
            min_updates: 2,
            balanced: false,
            mix: false,
            guarded: false,
            max_norm: None,
            scale_bits: DEFAULT_SCALE_BITS,
            dp_epsilon: None,
            dp_delta: None,
            dp_rounds: None,
            dp_earlier: Charge::default(),
        }
    }
}
