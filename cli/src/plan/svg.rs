//! Line charts side by side, in SVG. All text comes from the program, so none is escaped.

const PANEL_WIDTH: f64 = 420.0;
const HEIGHT: f64 = 390.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = PANEL_WIDTH - 24.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = 302.0;

/// A scale that runs from its first tick to its last.
pub struct Axis {
    scale: fn(f64) -> f64,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Takes at least two increasing ticks.
    pub fn new(
        scale: fn(f64) -> f64,
        ticks: impl IntoIterator<Item = f64>,
        label: fn(f64) -> String,
    ) -> Self {
        Self { scale, ticks: ticks.into_iter().map(|tick| (tick, label(tick))).collect() }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let first = self.ticks[0].0;
        let last = self.ticks[self.ticks.len() - 1].0;
        let [value, first, last] = [value, first, last].map(self.scale);
        from + (to - from) * (value - first) / (last - first)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stroke {
    /// Solid, with a dot at each point.
    Measured,
    /// Dashed.
    Reference,
}

pub struct Line {
    pub name: String,
    pub colour: &'static str,
    pub stroke: Stroke,
    pub points: Vec<(f64, f64)>,
}

pub struct Panel {
    pub title: &'static str,
    pub y: Axis,
    pub lines: Vec<Line>,
}

/// The panels over a common horizontal axis, with the legend of the first.
pub fn render(title: &str, x_name: &str, x: &Axis, panels: &[Panel; 2]) -> String {
    let width = 2.0 * PANEL_WIDTH;
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" font-size="13">"#
        ),
        format!("<title>{title}</title>"),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(PANEL_WIDTH, 26.0, "middle", &format!(r#"<tspan font-size="16">{title}</tspan>"#)),
    ];
    for (panel, offset) in panels.iter().zip([0.0, PANEL_WIDTH]) {
        parts.push(format!(r#"<g transform="translate({offset})">"#));
        parts.extend(frame(panel, x_name, x));
        for line in &panel.lines {
            let place =
                |&(at, value)| (x.place(at, LEFT, RIGHT), panel.y.place(value, BOTTOM, TOP));
            parts.extend(draw(line, &line.points.iter().map(place).collect::<Vec<_>>()));
        }
        parts.push("</g>".to_owned());
    }
    parts.extend(legend(&panels[0].lines));
    parts.join("\n") + "\n</svg>\n"
}

fn frame(panel: &Panel, x_name: &str, x: &Axis) -> Vec<String> {
    let grid = |path: String| format!(r##"<path d="{path}" stroke="#dddddd"/>"##);
    let middle = (LEFT + RIGHT) / 2.0;
    let mut parts = vec![
        text(middle, TOP - 14.0, "middle", panel.title),
        text(middle, BOTTOM + 38.0, "middle", x_name),
    ];
    for (tick, label) in &x.ticks {
        let at = x.place(*tick, LEFT, RIGHT);
        parts.push(grid(format!("M{at:.1} {TOP}V{BOTTOM}")));
        parts.push(text(at, BOTTOM + 20.0, "middle", label));
    }
    for (tick, label) in &panel.y.ticks {
        let at = panel.y.place(*tick, BOTTOM, TOP);
        parts.push(grid(format!("M{LEFT} {at:.1}H{RIGHT}")));
        parts.push(text(LEFT - 8.0, at + 4.0, "end", label));
    }
    parts
}

fn legend(lines: &[Line]) -> Vec<String> {
    let mut parts = Vec::new();
    let mut left = LEFT;
    let y = HEIGHT - 22.0;
    for line in lines {
        parts.extend(draw(line, &[(left, y), (left + 26.0, y)]));
        parts.push(text(left + 36.0, y + 4.0, "start", &line.name));
        left += 64.0 + 7.0 * line.name.len() as f64;
    }
    parts
}

fn draw(line: &Line, points: &[(f64, f64)]) -> Vec<String> {
    let colour = line.colour;
    let list: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    let dashes = if line.stroke == Stroke::Reference { "6 4" } else { "none" };
    let mut parts = vec![format!(
        r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>"#,
        list.join(" ")
    )];
    if line.stroke == Stroke::Measured {
        let dot =
            |(x, y): &_| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
        parts.extend(points.iter().map(dot));
    }
    parts
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{content}</text>"#)
}
