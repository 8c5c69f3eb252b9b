//! What a model asks of its rounds, besides its dimensions.

use rand::CryptoRng;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    cover,
    ids::UpdateId,
    norm::{self, NormBound},
    params::{Params, ParamsError, Settings},
    privacy::{Budget, Privacy},
    round::Decision,
    wire::{self, Destination, Form, PermutedIndex, Update, WireError},
};

/// The options that every party of a model must follow. Nodes know all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Rules {
    /// Whether a round's updates are mixed before any node learns their positions.
    pub mix: bool,
    /// Whether nodes check all that they are handed, and trust neither the conductor nor each other.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub guarded: bool,
    /// How long an update may be, if each must prove its length.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub norm: Option<NormBound>,
    /// The budget and the noise, if the model has differential privacy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub privacy: Option<Privacy>,
}

impl Rules {
    /// The rules that `settings` ask for, in a model that trains this many `parameters`.
    pub fn of(settings: &Settings, parameters: u64) -> Result<Self, ParamsError> {
        let guarded = settings.guarded;
        let mix = settings.mix || guarded;
        if let Some(budget) = Budget::of(settings)? {
            let (privacy, bound) = Privacy::plan(budget, settings, parameters)?;
            return Ok(Self { mix, guarded, norm: Some(bound), privacy: Some(privacy) });
        }
        let bound = |max_norm| NormBound::new(max_norm, settings.scale_bits, f64::from);
        Ok(Self { mix, guarded, norm: settings.max_norm.map(bound).transpose()?, privacy: None })
    }

    /// Whether no option is on, so that release 1 can use the model too.
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the model is guarded.
    pub fn is_guarded(&self) -> bool {
        self.guarded
    }

    /// How an update says where it writes.
    pub fn form(&self, params: &Params) -> Form {
        match (self.mix, params.written == params.subpackets()) {
            (false, _) => Form::Listed,
            (true, false) => Form::Hidden,
            (true, true) => Form::Whole,
        }
    }

    /// The bytes of one node's part of an update, with its proof if it has one.
    pub fn message_len(&self, params: &Params) -> u64 {
        self.form(params).message_len(params) + self.norm.map_or(0, |_| wire::proof_len(params))
    }

    /// The symbols that a node keeps of an update's proof.
    pub fn evidence_len(&self) -> usize {
        self.norm.map_or(0, |_| norm::EVIDENCE_LEN)
    }

    /// Whether rounds have a mix. Updates that write everything have no positions to hide.
    pub fn mixes(&self, params: &Params) -> bool {
        self.form(params).is_mixed()
    }

    /// Whether the round with this decision has a mix. A rollback has nobody's rows to hide.
    pub fn mixes_for(&self, params: &Params, decision: &Decision) -> bool {
        self.mixes(params) && decision.rolls_back_to().is_none()
    }

    /// The nodes that must be up to close a round.
    pub fn closing_quorum(&self, params: &Params) -> u32 {
        if self.guarded {
            return params.guarded_quorum().max(params.guarded_participants());
        }
        let mixers = cover::nodes_needed(params.subpacket_size, params.collusion);
        params.write_quorum().max(if self.mixes(params) { mixers } else { 0 })
    }

    /// Checks that valid `params` can follow these rules.
    pub fn validate(&self, params: &Params) -> Result<(), ParamsError> {
        if self.guarded {
            params.check_guardable()?;
        }
        self.norm.iter().try_for_each(NormBound::validate)?;
        self.privacy.iter().try_for_each(|privacy| privacy.validate(self.norm, params))?;
        if self.mixes(params) { params.check_mixable() } else { Ok(()) }
    }
}

impl Destination<'_> {
    /// [`Destination::share`] as a model's rules want it, with a proof if they bound the norm. An
    /// update that is too long gets a proof that fails.
    pub fn share_under(
        &self,
        rules: Rules,
        indices: &[PermutedIndex],
        rows: &[Vec<u32>],
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Vec<Vec<u8>>) {
        let form = rules.form(self.params);
        match rules.norm {
            Some(bound) => self.share_proven(form, bound, indices, rows, rng),
            None => self.share_as(form, indices, rows, rng),
        }
    }

    /// [`Destination::open`] as a model's rules want it. Also returns this node's
    /// [evidence](norm::evidence), which is empty unless they bound the norm.
    pub fn open_under(
        &self,
        rules: Rules,
        node: u32,
        message: &[u8],
    ) -> Result<(Update, Vec<u32>), WireError> {
        let form = rules.form(self.params);
        match rules.norm {
            Some(bound) => self.open_proven(form, bound, node, message),
            None => Ok((self.open_as(form, node, message)?, Vec::new())),
        }
    }
}
