//! What a model asks of its rounds, besides its dimensions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    cover,
    params::{Params, ParamsError, Settings},
    wire::Form,
};

/// The options that every party of a model must follow. Nodes know all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Rules {
    /// Whether a round's updates are mixed before any node learns their positions.
    pub mix: bool,
}

impl Rules {
    /// The rules that `settings` ask for.
    pub fn of(settings: &Settings) -> Self {
        Self { mix: settings.mix }
    }

    /// Whether no option is on, so that release 1 can use the model too.
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// How an update says where it writes.
    pub fn form(&self, params: &Params) -> Form {
        match (self.mix, params.written == params.subpackets()) {
            (false, _) => Form::Listed,
            (true, false) => Form::Hidden,
            (true, true) => Form::Whole,
        }
    }

    /// Whether rounds have a mix. Updates that write everything have no positions to hide.
    pub fn mixes(&self, params: &Params) -> bool {
        self.form(params) == Form::Hidden
    }

    /// The nodes that must be up to close a round.
    pub fn closing_quorum(&self, params: &Params) -> u32 {
        let mixers = cover::nodes_needed(params.subpacket_size, params.collusion);
        params.write_quorum().max(if self.mixes(params) { mixers } else { 0 })
    }

    /// Checks that valid `params` can follow these rules.
    pub fn validate(&self, params: &Params) -> Result<(), ParamsError> {
        if self.mixes(params) { params.check_mixable() } else { Ok(()) }
    }
}
