//! The search for the number of segments.

use bytesize::ByteSize;

use super::{DEFAULT_NODE_BYTES, PlanError, PlanOptions, bits_text, error::node_bytes_flag};
use crate::{
    leakage::{Layout, Leakage},
    params::{MAX_COLUMN, Params, ParamsError, Scheme, Settings},
};

/// What the automatic choice aims to store on a node.
const TARGET_NODE_BYTES: u64 = 128 << 20;
/// The automatic choice makes no shorter segments: their counts would all but name the indices.
const SHORTEST_SEGMENT: u32 = 16;
/// How far balanced selection may move the size of an update, unless the segments are given.
const RATE_TOLERANCE: f64 = 0.1;
/// The logarithm of the leakage changes by at most this for each unit of [`Layout::position`].
const STEEPEST: f64 = 2.0;
/// Estimates closer than this fraction are too alike to be worth telling apart.
const ESTIMATE_RESOLUTION: f64 = 0.02;

/// One scheme's choices for one model.
pub struct Search<'a> {
    scheme: Scheme,
    parameters: u64,
    nodes: u32,
    options: &'a PlanOptions,
    /// Subpackets before padding.
    filled: u32,
}

impl<'a> Search<'a> {
    /// Refuses whatever no number of segments can mend.
    pub fn new(
        scheme: Scheme,
        parameters: u64,
        nodes: u32,
        options: &'a PlanOptions,
    ) -> Result<Self, PlanError> {
        match (options.segments, options.leakage_bits) {
            (Some(_), Some(_)) => return Err(PlanError::SegmentsAndBudget),
            (_, Some(bits)) if bits.is_nan() || bits < 0.0 => {
                return Err(PlanError::BadBudget(bits));
            }
            _ => {}
        }
        let Settings { spare, .. } = options.settings;
        let size =
            scheme.subpacket_size_for(nodes, &options.settings).map_err(|cause| match cause {
                ParamsError::TooFewNodes { needed, .. }
                | ParamsError::TooFewToMix { needed, .. } => {
                    let fits =
                        |other: &Scheme| other.subpacket_size_for(nodes, &options.settings).is_ok();
                    let others = Scheme::ALL.into_iter().filter(fits);
                    let mut remedies: Vec<_> =
                        others.map(|other| format!("--scheme {other}")).collect();
                    remedies.push(format!("{} nodes", needed.max(2 * u64::from(spare) + 1)));
                    PlanError::TooFewNodes { cause, remedies }
                }
                _ => cause.into(),
            })?;
        // One subpacket has no segments to get wrong, so this checks the settings alone.
        Params::new(scheme, 1, nodes, 1, &options.settings)?;
        // No scheme holds more parameters than `direct`.
        Params::new(Scheme::Direct, parameters, nodes, 1, &options.settings)?;
        let filled = parameters.div_ceil(size.into()).try_into().unwrap_or(u32::MAX);
        Ok(Self { scheme, parameters, nodes, options, filled })
    }

    pub fn run(&self) -> Result<Params, PlanError> {
        match (self.options.segments, self.options.leakage_bits) {
            (segments, _) if self.scheme == Scheme::Direct => self.given(segments.unwrap_or(1)),
            (Some(segments), _) => self.given(segments),
            (None, Some(budget)) => self.budgeted(budget),
            (None, None) => self.automatic(),
        }
    }

    fn params(&self, segments: u32) -> Result<Params, ParamsError> {
        Params::new(self.scheme, self.parameters, self.nodes, segments, &self.options.settings)
    }

    fn limit(&self) -> u64 {
        let default = if self.scheme == Scheme::Direct { u64::MAX } else { DEFAULT_NODE_BYTES };
        self.options.node_bytes.unwrap_or(default)
    }

    fn given(&self, segments: u32) -> Result<Params, PlanError> {
        if self.scheme == Scheme::Direct && segments != 1 {
            return Err(ParamsError::DirectHasNoSegments.into());
        }
        let too_long = segments > 0 && self.filled.div_ceil(segments) > MAX_COLUMN;
        if too_long && self.scheme != Scheme::Direct {
            return Err(self.too_long());
        }
        self.within_limit(self.params(segments)?)
    }

    fn automatic(&self) -> Result<Params, PlanError> {
        let mut choices = self.choices_at_rate();
        choices.retain(|params| params.segments == 1 || params.segment_size >= SHORTEST_SEGMENT);
        // An update that writes everything leaks nothing, so more storage would buy nothing.
        let is_dense = self.options.settings.write_rate == 1.0;
        let target = if is_dense { 0 } else { TARGET_NODE_BYTES };
        let modest = least_leaky(&choices, self.limit().min(target));
        let chosen = modest.or(choices.first().copied()).ok_or_else(|| self.too_long())?;
        self.within_limit(chosen)
    }

    fn budgeted(&self, budget: f64) -> Result<Params, PlanError> {
        let choices = self.choices_at_rate();
        let limit = self.limit();
        let found = first_within(&choices, budget);
        match found {
            // With balanced selection nothing leaks, so only the size can be at fault.
            Some(params) if params.balanced || params.node_bytes() <= limit => {
                return self.within_limit(params);
            }
            None if choices.is_empty() => return Err(self.too_long()),
            _ => {}
        }
        let mut remedies = Vec::from_iter(least_leaky(&choices, limit).map(|params| {
            let bits = (Leakage::of(&params).cautious_bits() * 100.0).ceil() / 100.0;
            format!("--leakage-bits {bits}")
        }));
        remedies.extend(found.map(|params| node_bytes_flag(params.node_bytes())));
        remedies.extend(self.balanced_remedy());
        remedies.extend(self.direct_remedy());
        Err(PlanError::OverBudget { scheme: self.scheme, budget, limit, remedies })
    }

    /// Every number of segments that could be the best one, the least storage first.
    fn choices(&self) -> Vec<Params> {
        let mut choices = Vec::new();
        let mut segments = self.filled.div_ceil(MAX_COLUMN);
        while segments <= self.filled {
            choices.extend(self.params(segments));
            segments = match (self.scheme, self.filled.div_ceil(segments)) {
                (Scheme::Case2, _) if segments < MAX_COLUMN => segments + 1,
                // More segments of the same size only add padding and leakage.
                (Scheme::Case1, size @ 2..) => self.filled.div_ceil(size - 1),
                _ => break,
            };
        }
        choices.sort_by_cached_key(Params::node_bytes);
        choices
    }

    /// The choices in which balanced selection writes about as much as was asked for.
    fn choices_at_rate(&self) -> Vec<Params> {
        let asked = (f64::from(self.filled) * self.options.settings.write_rate).round().max(1.0);
        let near = |written| (f64::from(written) / asked - 1.0).abs() <= RATE_TOLERANCE;
        let mut choices = self.choices();
        choices.retain(|params| !params.balanced || near(params.written));
        choices
    }

    fn within_limit(&self, params: Params) -> Result<Params, PlanError> {
        let needed = params.node_bytes();
        let limit = self.limit();
        if needed <= limit {
            return Ok(params);
        }
        let mut remedies = vec![node_bytes_flag(needed)];
        if self.scheme != Scheme::Direct {
            remedies.extend(self.segments_remedy());
            remedies.extend(self.direct_remedy());
        }
        Err(PlanError::TooLarge { scheme: self.scheme, needed, limit, remedies })
    }

    fn too_long(&self) -> PlanError {
        let remedies = self.segments_remedy().into_iter().chain(self.direct_remedy()).collect();
        PlanError::SegmentsTooLong { scheme: self.scheme, remedies }
    }

    fn segments_remedy(&self) -> Option<String> {
        let params = least_leaky(&self.choices(), self.limit())?;
        let price = if params.balanced {
            let rate = f64::from(params.written) / f64::from(params.subpackets());
            format!("writes {:.2}% of the model", 100.0 * rate)
        } else {
            format!("leaks {} bits", bits_text(Leakage::of(&params).bits))
        };
        let stored = ByteSize(params.node_bytes());
        Some(format!("--segments {} ({stored} a node, {price})", params.segments))
    }

    fn balanced_remedy(&self) -> Option<String> {
        let mut options = self.options.clone();
        options.settings.balanced = true;
        let smallest = *Search { options: &options, ..*self }.choices_at_rate().first()?;
        (smallest.node_bytes() <= self.limit()).then(|| "--balanced (leaks 0 bits)".to_owned())
    }

    fn direct_remedy(&self) -> Option<String> {
        let direct = Search { scheme: Scheme::Direct, ..*self };
        let stored = direct.params(1).ok()?.node_bytes();
        let segments = if self.options.segments.is_some() { " without --segments" } else { "" };
        (stored <= direct.limit()).then(|| {
            format!("--scheme direct{segments} ({} a node, leaks 0 bits)", ByteSize(stored))
        })
    }
}

/// Leakage rises with the segments and, in case 2, falls again, so it is least at one end.
fn least_leaky(choices: &[Params], node_bytes: u64) -> Option<Params> {
    let fitting = || choices.iter().filter(|params| params.node_bytes() <= node_bytes);
    let fewest = fitting().min_by_key(|params| params.segments)?;
    let most = fitting().max_by_key(|params| params.segments)?;
    let bits = |params| Leakage::of(params).cautious_bits();
    Some(if fewest.scheme == Scheme::Case2 && bits(most) < bits(fewest) { *most } else { *fewest })
}

/// The first choice within the budget. It assumes no order in the leakage, only that a choice far
/// over the budget rules out its close neighbours.
fn first_within(choices: &[Params], budget: f64) -> Option<Params> {
    let mut refused: Vec<([f64; 3], f64)> = Vec::new();
    choices.iter().copied().find(|params| {
        let here = Layout::of(params).position();
        let distance =
            |there: &[f64; 3]| here.iter().zip(there).map(|(a, b)| (a - b).abs()).sum::<f64>();
        // The order by storage keeps neighbours together, so the latest refusals are enough.
        if refused.iter().rev().take(16).any(|(there, excess)| STEEPEST * distance(there) < *excess)
        {
            return false;
        }
        let leakage = Leakage::of(params);
        let floor = if leakage.error_bits > 0.0 { ESTIMATE_RESOLUTION } else { 0.0 };
        refused.push((here, (leakage.bits.ln() - budget.ln()).max(floor)));
        // The slack lets a budget equal to the leakage pass whichever way the last digit rounds.
        leakage.cautious_bits() <= budget * (1.0 + 1e-12)
    })
}
