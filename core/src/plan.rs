//! Chooses a model's segments, and works out what a choice costs and leaks.

#[doc(hidden)]
pub mod disk;
mod error;
mod guarded;
mod rate;
mod search;

use std::{fmt, num::NonZeroU32};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    cover,
    field::Q,
    guarded::{Dimensions, ROW},
    leakage::{self, Layout, Leakage},
    norm::norm_text,
    params::{Params, Scheme, Settings},
    privacy::Noise,
    round::capacity,
    rules::Rules,
    wire::{self, Form},
};
use disk::Retention;
pub use error::PlanError;
pub use rate::{UnknownRate, WriteRate};
use search::Search;

/// The most that a node stores in case 1 and case 2, unless [`PlanOptions::node_bytes`] is set.
pub const DEFAULT_NODE_BYTES: u64 = 1 << 30;

/// What an owner asks of a plan. Whatever is `None` is chosen for them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PlanOptions {
    /// The scheme. Without one, [`choose`] takes case 1 and [`compare`] takes all.
    pub scheme: Option<Scheme>,
    /// The number of segments. Excludes `leakage_bits`.
    pub segments: Option<u32>,
    /// The most index leakage in one update; the plan has the least storage within it.
    pub leakage_bits: Option<f64>,
    /// The most that one node may store.
    pub node_bytes: Option<u64>,
    /// How many rounds a guarded model will train for. [`WriteRate::Auto`] writes less in a long run.
    pub planned_rounds: Option<NonZeroU32>,
    /// Rates, collusion and the rest.
    pub settings: Settings,
    /// Set by [`PlanOptions::set_write_rate`].
    auto_write_rate: bool,
}

/// A model's dimensions, with what they cost and leak.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Plan {
    /// How positions are hidden.
    pub scheme: Scheme,
    /// Parameters in a subpacket.
    pub subpacket_size: u32,
    /// Answers needed to decode a read.
    pub quorum: u32,
    /// The number of segments.
    pub segments: u32,
    /// What one update tells a node about its indices, if they are chosen uniformly.
    pub leakage_bits: f64,
    /// The standard error of `leakage_bits`; 0 if that is exact.
    pub leakage_error_bits: f64,
    /// The most that one update can tell about its indices, however they are chosen.
    pub leakage_bound_bits: f64,
    /// What an update of the same size would tell with its indices in the clear.
    pub plain_leakage_bits: f64,
    /// Symbols downloaded in a `top` read, for each parameter of the model.
    pub read_cost: f64,
    /// Symbols uploaded in an update, for each parameter of the model.
    pub write_cost: f64,
    /// Bytes of shares and matrices on one node.
    pub node_bytes: u64,
    /// Bytes of one update, to all nodes together.
    pub upload_bytes: u64,
    /// Bytes of one `top` read, from all nodes together.
    pub download_bytes: u64,
    /// Nodes that may be down while work goes on.
    pub spare: u32,
    /// Nodes whose disks may be lost at once and still be rebuilt.
    pub rebuildable: u32,
    /// The dimensions themselves.
    pub params: Params,
    /// The options that its rounds follow.
    #[serde(default)]
    pub rules: Rules,
    /// The groups that mix a round in turn while all nodes are up; 0 if rounds are not mixed.
    #[serde(default)]
    pub mix_groups: u32,
    /// Bytes that the conductor receives and sends to mix and open a round, for each update in it.
    #[serde(default)]
    pub mix_bytes: u64,
    /// The noise, if the model has differential privacy. Its budget is in `rules`.
    #[serde(default)]
    pub noise: Option<Noise>,
    /// The most updates in one round. It follows from the nodes' `max_staged_mib`, which only
    /// `create` and `rotate` ask for; any other plan assumes the default.
    #[serde(default)]
    pub round_capacity: u32,
    /// About the most that one node's disk holds in training, with the default limits and the fewest
    /// updates that a round may have.
    #[serde(default)]
    pub disk_bytes: u64,
}

/// What [`Plan::mix_bytes`] counts, for the groups of a model whose nodes are all up.
fn mix_bytes(params: &Params, groups: &[Vec<u32>], everyone: &[u32]) -> u64 {
    let next = groups.iter().skip(1).map(Vec::as_slice).chain([everyone]);
    // A node that joins is sent the sum of one term from each member of the group before.
    let handed = groups.iter().zip(next).map(|(group, next)| {
        next.iter().filter(|node| !group.contains(node)).count() * (group.len() + 1)
    });
    // A row is two symbols. Every node also gives its share of the row's index, and is told it.
    let symbols = 2 * handed.sum::<usize>() + 2 * everyone.len();
    4 * symbols as u64 * u64::from(params.written)
}

impl Plan {
    /// Under a norm bound, a length that no update can add to the model in a round of `updates`.
    ///
    /// In a mix, an update can put up to that many of its rows on one position, where they add up.
    pub fn largest_effect(&self, updates: u32) -> Option<f64> {
        let rows = if self.rules.mixes(&self.params) { updates.min(self.update_rows()) } else { 1 };
        Some(self.rules.norm?.refused_norm() * f64::from(rows).sqrt())
    }

    /// The rows of an update, each of which has one index.
    fn update_rows(&self) -> u32 {
        self.params.written / if self.rules.guarded { ROW as u32 } else { 1 }
    }

    /// Works out the figures for valid `params` that hold `parameters` values.
    pub fn of(params: Params, parameters: u64) -> Self {
        Self::under(Rules::default(), params, parameters)
    }

    /// The same for a model with `rules`.
    pub fn under(rules: Rules, params: Params, parameters: u64) -> Self {
        let form = rules.form(&params);
        let everyone = Vec::from_iter(1..=params.nodes);
        let groups = cover::groups(&everyone, params.subpacket_size, params.collusion);
        let groups = groups.filter(|_| rules.mixes(&params));
        let (leakage, bound) = (Leakage::of(&params), leakage::bound_bits(&params));
        let nodes = f64::from(params.nodes);
        let parameters = parameters.max(1) as f64;
        let index_symbols = f64::from(params.subpackets()).log(Q.into());
        let written_index_symbols = match form {
            Form::Listed => index_symbols,
            Form::Hidden => 1.0,
            Form::Whole => 0.0,
        };
        let plan = Self {
            scheme: params.scheme,
            subpacket_size: params.subpacket_size,
            quorum: params.quorum(),
            segments: params.segments,
            leakage_bits: leakage.bits.min(bound),
            leakage_error_bits: leakage.error_bits,
            leakage_bound_bits: bound,
            plain_leakage_bits: Layout::of(&params).plain_bits(),
            read_cost: f64::from(params.read) * (nodes + index_symbols) / parameters,
            write_cost: f64::from(params.written) * nodes * (1.0 + written_index_symbols)
                / parameters,
            node_bytes: params.node_bytes(),
            upload_bytes: u64::from(params.nodes) * rules.message_len(&params),
            download_bytes: wire::top_read_len(&params),
            spare: params.nodes.saturating_sub(rules.closing_quorum(&params)),
            rebuildable: params.nodes - params.repair_quorum(),
            params,
            rules,
            mix_groups: groups.as_ref().map_or(0, |groups| groups.len() as u32),
            mix_bytes: groups.map_or(0, |groups| mix_bytes(&params, &groups, &everyone)),
            noise: Noise::of(rules.privacy, rules.norm, &params),
            round_capacity: capacity::at_node(&params, capacity::DEFAULT_STAGED_MIB),
            disk_bytes: disk::training_bytes(&params, params.min_updates, Retention::DEFAULT),
        };
        match Dimensions::of(&params, rules) {
            Some(dimensions) => plan.guarded(&dimensions, parameters),
            None => plan,
        }
    }

    /// [`Plan::disk_bytes`] if every round has so many `updates`.
    pub fn disk_bytes_with(&self, updates: u32) -> u64 {
        let possible = updates.min(self.round_capacity).max(self.params.min_updates);
        disk::training_bytes(&self.params, possible, Retention::DEFAULT)
    }

    /// The disk for the smallest round, and for up to two larger ones.
    fn disk_text(&self) -> String {
        let least = self.params.min_updates;
        let mut text = format!("{} with {least} updates a round", ByteSize(self.disk_bytes));
        let possible = |updates: &u32| (least + 1..=self.round_capacity).contains(updates);
        for updates in [10, 100, 1000, 10_000].into_iter().filter(possible).take(2) {
            text += &format!(", {} with {updates}", ByteSize(self.disk_bytes_with(updates)));
        }
        text
    }

    /// The leakage in bits for people to read, with its standard error if it has one.
    pub fn leakage_text(&self) -> String {
        let bits = bits_text(self.leakage_bits);
        match self.leakage_error_bits {
            0.0 => bits,
            error => format!("{bits} ± {}", bits_text(error)),
        }
    }
}

/// A number of bits for people to read. Only 0 itself is shown as 0.
pub fn bits_text(bits: f64) -> String {
    match bits {
        0.0 => "0".to_owned(),
        ..0.001 => format!("{bits:.1e}"),
        ..10.0 => format!("{bits:.3}"),
        _ => format!("{bits:.1}"),
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scheme, segments, quorum, spare, rebuildable, params, .. } = self;
        let [stored, up, down] =
            [self.node_bytes, self.upload_bytes, self.download_bytes].map(ByteSize);
        let plural = if *segments == 1 { "" } else { "s" };
        let balanced = if params.balanced { ", balanced" } else { "" };
        match Dimensions::of(params, self.rules) {
            Some(own) => writeln!(
                f,
                "guarded against the conductor and any {} node(s): an update writes {} of {} rows of {ROW} values",
                own.collusion(),
                own.written_rows(),
                own.rows(),
            )?,
            None => writeln!(
                f,
                "{scheme} with {segments} segment{plural}{balanced}: an update writes {} of {} \
                 subpackets of size {}",
                params.written,
                params.subpackets(),
                self.subpacket_size,
            )?,
        }
        writeln!(
            f,
            "  nodes: {}, {stored} on each; quorum {quorum}, {spare} may be down, {rebuildable} \
             can be rebuilt if lost",
            params.nodes,
        )?;
        let at_most = if self.rules.guarded { "up to " } else { "" };
        writeln!(f, "  one client, one round: {up} up, {at_most}{down} down")?;
        writeln!(f, "  a round holds up to {} updates (max_staged_mib)", self.round_capacity)?;
        writeln!(f, "  each node's disk in training: up to {}", self.disk_text())?;
        if self.mix_groups > 0 {
            writeln!(
                f,
                "  mixed by {} groups: a node learns how often each hidden position is written, not by whom",
                self.mix_groups
            )?;
        }
        if let Some(bound) = self.rules.norm {
            writeln!(
                f,
                "  updates are clipped to a norm of {}, in steps of {:.1e}; a proof keeps out any of {} or more",
                norm_text(bound.max_norm()),
                bound.step(),
                norm_text(bound.refused_norm()),
            )?;
        }
        if let Some(effect) = self.largest_effect(u32::MAX).filter(|_| self.rules.mixes(params)) {
            writeln!(
                f,
                "  by repeating positions, one update can move the model by √n times that in a round \
                 of n, and at most {}; it can also erase what others wrote at up to {} positions",
                norm_text(effect),
                self.update_rows() / 2,
            )?;
        }
        if let Some((privacy, noise)) = self.rules.privacy.zip(self.noise) {
            writeln!(f, "  differential privacy: {}\n  {noise}", privacy.budget)?;
        }
        write!(
            f,
            "  index leakage of one update: {} bits (at most {}; plain top-r leaks {})",
            self.leakage_text(),
            bits_text(self.leakage_bound_bits),
            bits_text(self.plain_leakage_bits),
        )
    }
}

/// The plan for one scheme: the one in `options`, or case 1.
pub fn choose(parameters: u64, nodes: u32, options: &PlanOptions) -> Result<Plan, PlanError> {
    let scheme = options.scheme_or_default();
    let options = options.resolved(parameters, nodes);
    if options.planned_rounds.is_some() {
        return Err(PlanError::UnusedRounds);
    }
    let rules = Rules::of(&options.settings, parameters)?;
    let params = Search::new(scheme, parameters, nodes, &options)?.run()?;
    Ok(Plan::under(rules, params, parameters))
}

/// For each scheme, or only the one in `options`: its plan, or why it does not fit.
pub fn compare(
    parameters: u64,
    nodes: u32,
    options: &PlanOptions,
) -> Vec<(Scheme, Result<Plan, PlanError>)> {
    let entry = |scheme| {
        let mut own = PlanOptions { scheme: Some(scheme), ..options.clone() };
        // Segments meant for the other schemes should not put `direct` out of the comparison.
        if scheme == Scheme::Direct && options.scheme.is_none() && options.leakage_bits.is_none() {
            own.segments = own.segments.map(|segments| segments.min(1));
        }
        (scheme, choose(parameters, nodes, &own))
    };
    let named = options.scheme.or(options.settings.guarded.then_some(Scheme::Direct));
    let wanted = |scheme: &Scheme| named.is_none_or(|named| named == *scheme);
    Scheme::ALL.into_iter().filter(wanted).map(entry).collect()
}
