//! Plans side by side, one column for each scheme.

use bytesize::ByteSize;
use pruw_core::{
    guarded::ROW,
    norm::{NormBound, norm_text},
    plan::{Plan, bits_text},
    privacy::Noise,
};

type Cell = fn(&Plan) -> String;

/// The first rows, if all plans are guarded.
const GUARDED_ROWS: [(&str, Cell); 3] = [
    ("scheme", scheme_text),
    ("rows of four values", |plan| (plan.params.subpackets() / ROW as u32).to_string()),
    ("  in an update", |plan| (plan.params.written / ROW as u32).to_string()),
];

/// The first rows otherwise.
const SUBPACKET_ROWS: [(&str, Cell); 6] = [
    ("scheme", scheme_text),
    ("with --mix", |plan| if plan.rules.mix { "yes" } else { "no" }.to_owned()),
    ("subpacket size", |plan| plan.subpacket_size.to_string()),
    ("subpackets", |plan| plan.params.subpackets().to_string()),
    ("  in an update", |plan| plan.params.written.to_string()),
    ("segments", |plan| plan.segments.to_string()),
];

const COST_ROWS: [(&str, Cell); 13] = [
    ("quorum", |plan| plan.quorum.to_string()),
    ("nodes that may be down", |plan| plan.spare.to_string()),
    ("lost nodes that can be rebuilt", |plan| plan.rebuildable.to_string()),
    ("read cost", |plan| cost_text(plan.read_cost)),
    ("write cost", |plan| cost_text(plan.write_cost)),
    ("download, one client and round", |plan| ByteSize(plan.download_bytes).to_string()),
    ("upload, one client and round", |plan| ByteSize(plan.upload_bytes).to_string()),
    ("most updates in a round", |plan| plan.round_capacity.to_string()),
    ("groups that mix a round", |plan| plan.mix_groups.to_string()),
    ("  conductor's traffic, one update", |plan| ByteSize(plan.mix_bytes).to_string()),
    ("stored on each node", |plan| ByteSize(plan.node_bytes).to_string()),
    ("  its disk, with the smallest rounds", |plan| ByteSize(plan.disk_bytes).to_string()),
    ("  with up to 100 updates a round", |plan| ByteSize(plan.disk_bytes_with(100)).to_string()),
];

/// What nodes learn of positions. In a guarded model it is always the same.
const LEAKAGE_ROWS: [(&str, Cell); 6] = [
    ("a node sees hidden positions of", positions_text),
    ("index leakage of an update, bits", |_| String::new()),
    ("  if chosen uniformly", Plan::leakage_text),
    ("  at most, however chosen", |plan| bits_text(plan.leakage_bound_bits)),
    ("  plain top-r", |plan| bits_text(plan.plain_leakage_bits)),
    ("  share of plain top-r", share_text),
];

fn scheme_text(plan: &Plan) -> String {
    if plan.rules.guarded { "guarded".to_owned() } else { plan.scheme.to_string() }
}

/// Whose positions a node can tell apart. With a trainer's key it also knows where they really are.
fn positions_text(plan: &Plan) -> String {
    let text = match (has_positions(plan), plan.rules.mix) {
        (false, _) => "nobody",
        (true, true) => "a whole round",
        (true, false) => "each trainer",
    };
    text.to_owned()
}

/// Whether its updates write only a part of the model, so that their positions say something.
pub fn has_positions(plan: &Plan) -> bool {
    plan.params.written < plan.params.subpackets()
}

fn share_text(plan: &Plan) -> String {
    match plan.leakage_bits {
        0.0 => "0%".to_owned(),
        bits if 200.0 * bits <= plan.plain_leakage_bits => "under 1%".to_owned(),
        bits => format!("{:.0}%", 100.0 * bits / plan.plain_leakage_bits),
    }
}

/// The rows that follow under a norm bound.
const NORM_ROWS: [(&str, Cell); 5] = [
    ("norm that updates are clipped to", |plan| of_bound(plan, NormBound::max_norm)),
    ("  that no included update reaches", |plan| of_bound(plan, NormBound::refused_norm)),
    ("  that one can add in a round of min-updates", |plan| effect(plan, plan.params.min_updates)),
    ("  and in any round", |plan| effect(plan, u32::MAX)),
    ("  counted in steps of", |plan| of_bound(plan, NormBound::step)),
];

/// The rows that follow with differential privacy.
const NOISE_ROWS: [(&str, Cell); 4] = [
    ("noise multiplier", |plan| of_noise(plan, |noise| noise.multiplier)),
    ("  σ from one trainer", |plan| of_noise(plan, |noise| noise.trainer_std)),
    ("  σ in a round of min-updates", |plan| of_noise(plan, |noise| noise.round_std)),
    ("  proven norm, with the noise", |plan| of_noise(plan, |noise| noise.proven_norm)),
];

fn of_noise(plan: &Plan, figure: fn(Noise) -> f64) -> String {
    plan.noise.map(figure).map(norm_text).unwrap_or_default()
}

fn effect(plan: &Plan, updates: u32) -> String {
    plan.largest_effect(updates).map(norm_text).unwrap_or_default()
}

fn of_bound(plan: &Plan, figure: fn(&NormBound) -> f64) -> String {
    plan.rules.norm.map(|bound| norm_text(figure(&bound))).unwrap_or_default()
}

fn cost_text(cost: f64) -> String {
    if cost < 0.001 { format!("{cost:.2e}") } else { format!("{cost:.4}") }
}

pub fn render(plans: &[Plan]) -> String {
    let mut rows = if plans.iter().all(|plan| plan.rules.guarded) {
        [&GUARDED_ROWS[..], &COST_ROWS].concat()
    } else {
        [&SUBPACKET_ROWS[..], &COST_ROWS, &LEAKAGE_ROWS].concat()
    };
    if plans.iter().any(|plan| plan.rules.norm.is_some()) {
        rows.extend(NORM_ROWS);
    }
    if plans.iter().any(|plan| plan.noise.is_some()) {
        rows.extend(NOISE_ROWS);
    }
    let mut lines = vec![String::new(); rows.len()];
    let mut add_column = |cells: Vec<String>, right: bool| {
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &if right { format!("   {cell:>width$}") } else { format!("{cell:width$}") };
        }
    };
    add_column(rows.iter().map(|&(name, _)| name.to_owned()).collect(), false);
    for plan in plans {
        add_column(rows.iter().map(|(_, cell)| cell(plan)).collect(), true);
    }
    lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
}
