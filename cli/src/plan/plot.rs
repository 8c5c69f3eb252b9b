//! The trade-off between leakage and storage, as a picture.

use anyhow::Context;
use bytesize::ByteSize;
use pruw_core::{
    Params, Scheme, Settings,
    leakage::{Layout, Leakage},
    params::MAX_COLUMN,
};

use super::svg::{self, Axis, Line, Panel, Stroke};

/// Models of at most this many subpackets are plotted at their divisors, which need no padding.
const SMALL: u64 = 64;
const STEPS: u32 = 24;

struct Case {
    name: &'static str,
    colour: &'static str,
    /// Never empty, the fewest segments first.
    choices: Vec<Params>,
}

/// Leakage and node storage against the number of segments, for each case that the nodes allow.
pub fn trade_off(parameters: u64, nodes: u32, settings: &Settings) -> anyhow::Result<String> {
    let looks = [(Scheme::Case1, "case 1", "#0b62a4"), (Scheme::Case2, "case 2", "#c8501e")];
    let case = |(scheme, name, colour)| {
        Some(Case { name, colour, choices: sweep(scheme, parameters, nodes, settings)? })
    };
    let cases: Vec<Case> = looks.into_iter().filter_map(case).collect();
    let first = cases.first().context(
        "--svg plots the segments of case1 and case2, and neither fits this model and these \
         nodes: add nodes or leave --svg out",
    )?;
    let mut leakage = curves(&cases, |params| Leakage::of(params).bits);
    leakage.extend(plain_lines(&cases));
    let storage = curves(&cases, |params| params.node_bytes() as f64);
    let segments = segments_axis(&storage);
    let rate = f64::from(first.choices[0].written) / f64::from(first.choices[0].subpackets());
    let share = if settings.balanced {
        "balanced selection".to_owned()
    } else {
        format!("{}% written", (rate * 1e5).round() / 1e3)
    };
    let panels = [
        Panel {
            title: "Index leakage of one update, bits",
            y: bits_axis(&leakage),
            lines: leakage,
        },
        Panel { title: "Stored on each node", y: bytes_axis(&storage), lines: storage },
    ];
    let title = format!("{parameters} parameters on {nodes} nodes, {share}");
    Ok(svg::render(&title, "segments", &segments, &panels))
}

fn sweep(scheme: Scheme, parameters: u64, nodes: u32, settings: &Settings) -> Option<Vec<Params>> {
    let size = scheme.subpacket_size(nodes, settings.collusion, settings.spare).ok()?;
    let filled = parameters.div_ceil(size.into());
    let mut counts: Vec<u64> =
        (1..filled.min(SMALL)).filter(|n| filled.is_multiple_of(*n)).collect();
    if filled > SMALL || counts.len() < 4 {
        let longest = u64::from(MAX_COLUMN);
        let most = if scheme == Scheme::Case2 { longest.min(filled / 2) } else { filled / 2 };
        let fewest = filled.div_ceil(longest) as f64;
        let most = most.max(1) as f64;
        let count = |step| fewest * (most / fewest).powf(f64::from(step) / f64::from(STEPS));
        // The fewest segments of the same size, so that padding puts no bumps in the curves.
        let tight = |count: f64| filled.div_ceil(filled.div_ceil(count.round() as u64));
        counts = (0..=STEPS).map(|step| tight(count(step))).collect();
        counts.dedup();
    }
    let params = |count| Params::new(scheme, parameters, nodes, count as u32, settings).ok();
    Some(counts.into_iter().filter_map(params).collect()).filter(|all: &Vec<_>| !all.is_empty())
}

fn curves(cases: &[Case], value: fn(&Params) -> f64) -> Vec<Line> {
    let curve = |case: &Case| Line {
        name: case.name.to_owned(),
        colour: case.colour,
        stroke: Stroke::Measured,
        points: case.choices.iter().map(|params| (params.segments.into(), value(params))).collect(),
    };
    cases.iter().map(curve).collect()
}

/// One reference line, or one for each case if their subpackets differ.
fn plain_lines(cases: &[Case]) -> Vec<Line> {
    let shared =
        cases.windows(2).all(|w| w[0].choices[0].subpacket_size == w[1].choices[0].subpacket_size);
    let line = |case: &Case| {
        let bits = Layout::of(&case.choices[0]).plain_bits();
        Line {
            name: if shared {
                "plain top-r".into()
            } else {
                format!("plain top-r, as {}", case.name)
            },
            colour: if shared { "#555555" } else { case.colour },
            stroke: Stroke::Reference,
            points: case.choices.iter().map(|params| (params.segments.into(), bits)).collect(),
        }
    };
    cases.iter().take(if shared { 1 } else { cases.len() }).map(line).collect()
}

fn extent(lines: &[Line], coordinate: fn(&(f64, f64)) -> f64) -> (f64, f64) {
    let values = lines.iter().flat_map(|line| &line.points).map(coordinate);
    values.fold((f64::INFINITY, 0.0), |(low, high), value| (low.min(value), high.max(value)))
}

/// Powers of `base` from at most `low` to above or at `high`, thinned to about six.
fn powers(base: f64, (low, high): (f64, f64)) -> impl Iterator<Item = f64> {
    let first = (low.log(base) + 1e-9).floor();
    let span = (high.log(base) - 1e-9 - first).ceil().max(1.0);
    let stride = (span / 6.0).ceil();
    (0..=(span / stride).ceil() as u32).map(move |step| base.powf(first + stride * f64::from(step)))
}

fn count_text(count: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, unit) = units.into_iter().find(|(size, _)| count >= *size).unwrap_or((1.0, ""));
    format!("{}{unit}", count / size)
}

fn segments_axis(lines: &[Line]) -> Axis {
    let mut counts: Vec<f64> = lines.iter().flat_map(|line| &line.points).map(|p| p.0).collect();
    counts.sort_by(f64::total_cmp);
    counts.dedup();
    if !(2..=8).contains(&counts.len()) {
        counts = powers(10.0, extent(lines, |point| point.0)).collect();
    }
    Axis::new(f64::ln, counts, count_text)
}

fn bits_axis(lines: &[Line]) -> Axis {
    let (_, most) = extent(lines, |point| point.1);
    if most <= 20.0 {
        let ticks = (0..=(most / 2.0) as u32 + 1).map(|step| 2.0 * f64::from(step));
        return Axis::new(|bits| bits, ticks, count_text);
    }
    // Logarithmic for large values, and still with a place for 0.
    Axis::new(f64::asinh, [0.0].into_iter().chain(powers(10.0, (1.0, most))), count_text)
}

fn bytes_axis(lines: &[Line]) -> Axis {
    let text = |bytes| ByteSize(bytes as u64).to_string().replace(".0 ", " ");
    Axis::new(f64::ln, powers(2.0, extent(lines, |point| point.1)), text)
}
