// Drawing the API's answers. All text goes in as text nodes, and never as markup.

/** @typedef {Node | string | number} Child */
/** @typedef {object} Model `Model` in openapi.json */
/** @typedef {object} Status `Status` in openapi.json */
/** @typedef {object} Round `Round` in openapi.json */

const TABLE_ROUNDS = 4;
const UNFOLDED_KEYS = 6;
const CHART_SLOTS = 20;
const REPAIR = "pruw repair --key owner.key";
const WAITS = { updates: "updates", conductor: "a conductor", owner: "the owner" };
const TONES = { current: "good", behind: "warn" };

/** @type {(tag: string, className: string, ...children: Child[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), className && { className });
  made.append(...children);
  return made;
}

/**
 * Leaves what has not changed alone, so that a selection survives a refresh.
 * @type {(id: string, ...children: Child[]) => void}
 */
function fill(id, ...children) {
  const target = document.getElementById(id);
  const next = target.cloneNode();
  next.append(...children);
  // A list that the reader has unfolded stays so.
  const folds = target.querySelectorAll("details");
  next.querySelectorAll("details").forEach((fold, place) => (fold.open = folds[place]?.open));
  if (!next.isEqualNode(target)) target.replaceChildren(...next.childNodes);
}

/**
 * A message, with what stands between backticks set as code.
 * @type {(text: string) => Child[]}
 */
export const prose = (text) =>
  text.split("`").map((part, place) => (place % 2 ? element("code", "", part) : part));

/** @type {(value: number) => string} */
const number = (value) => value.toLocaleString("en");
/** @type {(value: number, noun: string) => string} */
const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
/** @type {(value: number) => string} */
const rounded = (value) => (value >= 100 ? number(Math.round(value)) : `${+value.toPrecision(3)}`);
/** @type {(value: number) => string} */
const bits = (value) => `${rounded(value)} bits`;
/** @type {(tone: string, text: string) => HTMLElement} */
const pill = (tone, text) => element("span", `pill ${tone}`, text);

/** @type {(value: number) => string} */
function bytes(value) {
  const power = Math.floor(Math.log2(Math.max(value, 1)) / 10);
  return `${rounded(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(heads: string[], rows: Child[][]) => HTMLElement} */
function table(heads, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const body = element("tbody", "", ...rows.map((cells) => row("td", cells)));
  return element("table", "", element("thead", "", row("th", heads)), body);
}

/** @type {(id: string, label: string, figure: string, note: string) => void} */
function tile(id, label, figure, note) {
  fill(id, element("h2", "", label), element("p", "figure", figure), element("p", "muted", note));
}

/** @type {(model: Model, status: Status) => string} */
function closing(model, status) {
  if (status.paused) return `paused for a ${status.paused}`;
  if (status.privacy && status.privacy.spent_rounds >= status.privacy.rounds) return "the privacy budget is spent";
  if (status.sealed) return "sealed, and being closed";
  const { close_after_updates: updates, close_after_seconds: seconds } = model;
  const rules = [updates && `at ${count(updates, "update")}`, seconds && `after ${seconds} s`];
  if (updates || seconds) return `closes ${rules.filter(Boolean).join(" or ")}`;
  return `closes on request, with at least ${number(model.plan.params.min_updates)}`;
}

/** @type {(model: Model, status: Status) => void} */
function summary(model, status) {
  const { plan } = model;
  const current = status.nodes.filter((node) => node.state === "current").length;
  const known = status.nodes.some((node) => node.version !== null);
  const health = !status.available ? ["bad", "Unavailable"]
    : status.paused ? ["warn", "Paused"]
    : current < status.nodes.length ? ["warn", "Degraded"]
    : ["good", "Healthy"];
  fill("name", model.name);
  fill("health", pill(...health));
  document.title = `${model.name}: ${health[1].toLowerCase()} · pruw`;
  if (known) {
    tile("version", "Version", number(status.version), "rounds applied");
    const staged = `${number(status.staged)} staged`;
    tile("open-round", `Round ${number(status.version + 1)}`, staged, closing(model, status));
  } else {
    tile("version", "Version", "unknown", "no node tells");
    tile("open-round", "Open round", "unknown", "no node tells");
  }
  const needed = `a round takes ${model.write_quorum}`;
  tile("quorum", "Current nodes", `${current} of ${status.nodes.length}`, needed);
  const plain = `per update; plain top-r leaks ${rounded(plan.plain_leakage_bits)}`;
  tile("leakage", "Index leakage", bits(plan.leakage_bits), plain);
}

/** @type {(ms: number) => string} */
function duration(ms) {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${number(Math.floor(seconds / 3600))} h`;
}

/** @type {(status: Status) => void} */
function phase({ version, open_round: round }) {
  document.getElementById("phase").hidden = !round;
  if (!round) return;
  const began = round.closing_ms === null ? "" : `; its close began ${duration(round.closing_ms)} ago`;
  const heading = `Round ${number(version + 1)}: ${round.phase} for ${duration(round.phase_ms)}${began}`;
  const waits = round.waits_for.map(({ node, reason, detail }) => {
    const whom = node === null ? WAITS[reason] : `node ${node}`;
    return element("p", "", `Waits for ${whom}: `, ...prose(detail));
  });
  fill("phase", element("h2", "", heading), ...waits);
}

/** @type {(node: object) => [string, string]} */
function remedy(node) {
  if (node.state === "down") return ["down. Its operator starts it with", "pruw serve FOLDER"];
  if (node.state === "refusing") {
    const check = "refusing: see the note below, which may ask for room on its disk. After a rotation, restart with the new key";
    return [check, "pruw conduct --key conductor.key"];
  }
  if (node.state === "behind") {
    return ["behind. The conductor catches it up. If it stays behind, the owner runs", REPAIR];
  }
  return [`${node.state}. The owner rebuilds it from the others with`, REPAIR];
}

/** @type {(status: Status) => void} */
function advice(status) {
  const groups = new Map();
  for (const node of status.nodes.filter((node) => node.state !== "current")) {
    const [text, command] = remedy(node);
    if (!groups.has(text)) groups.set(text, { command, nodes: [] });
    groups.get(text).nodes.push(node.node);
  }
  const steps = [...groups].map(([text, { command, nodes }]) => {
    const who = nodes.length > 1 ? `Nodes ${nodes.join(", ")}: each is` : `Node ${nodes[0]} is`;
    return element("div", "step", element("p", "", `${who} ${text}:`), element("pre", "", command));
  });
  fill("advice", element("h2", "", "What to run"), ...steps);
  document.getElementById("advice").hidden = !steps.length;
}

/** @type {(status: Status) => void} */
function nodes(status) {
  const rows = status.nodes.map((node) => [
    node.node,
    pill(TONES[node.state] ?? "bad", node.state),
    node.version ?? "–",
    node.staged ?? "–",
    node.release ?? "–",
    element("span", "address", node.url),
    element("span", "note", ...prose(node.detail ?? "")),
  ]);
  fill("nodes", table(["Node", "State", "Version", "Staged", "Release", "Address", "Note"], rows));
}

/** @type {(rounds: Round[]) => HTMLElement} */
function chart(rounds) {
  const most = Math.max(...rounds.map((round) => round.included.length + round.dropped_count));
  const top = 2 * Math.ceil(most / 2);
  const every = rounds.length > CHART_SLOTS / 2 ? 5 : 1;
  const part = (kind, updates) => {
    const made = element("div", kind);
    made.style.height = `${(100 * updates) / top}%`;
    return made;
  };
  const bars = rounds.toReversed().map(({ round, included, dropped_count: dropped }) => {
    const label = element("span", "", round % every ? "" : number(round));
    const bar = element("div", "bar", part("dropped", dropped), part("included", included.length), label);
    bar.title = `Round ${round}: ${included.length} included, ${dropped} dropped`;
    return bar;
  });
  const spare = Array.from({ length: CHART_SLOTS - bars.length }, () => element("div", ""));
  const axis = [top, top / 2, 0].map((value) => element("span", "", number(value)));
  const made = element("div", "chart", element("div", "axis", ...axis), element("div", "bars", ...bars, ...spare));
  made.setAttribute("role", "img");
  made.setAttribute("aria-label", `Updates in the last ${count(rounds.length, "round")}`);
  return made;
}

/** @type {(round: Round) => string} */
function drops(round) {
  const reasons = [...new Set(round.dropped.map((update) => update.reason))];
  return number(round.dropped_count) + (reasons.length ? ` (${reasons.join(", ")})` : "");
}

/**
 * The names on the keys that submitted, each once. A long list is folded.
 * @type {(round: Round) => HTMLElement}
 */
function senders(round) {
  if (round.rolled_back_to === round.round) return element("span", "note", "void, after a restore");
  if (round.rolled_back_to !== null) {
    return element("span", "note", `owner: back to version ${number(round.rolled_back_to)}`);
  }
  const name = (id) => round.keys[id] ?? "unknown";
  const dropped = round.dropped.map((update) => `${name(update.id)} (dropped)`);
  const names = [...new Set([...round.included.map(name).sort(), ...dropped.sort()])];
  const list = element("span", "note", names.join(", "));
  if (names.length <= UNFOLDED_KEYS) return list;
  return element("details", "", element("summary", "", count(names.length, "key")), list);
}

/** @type {(rounds: Round[]) => void} */
function history(rounds) {
  if (!rounds.length) {
    fill("chart", element("p", "empty", "No closed round to show yet."));
    return fill("rounds");
  }
  const when = { dateStyle: "medium", timeStyle: "medium" };
  const rows = rounds.slice(0, TABLE_ROUNDS).map((round) => [
    number(round.round),
    new Date(round.decided_at_ms).toLocaleString(undefined, when),
    number(round.included.length),
    drops(round),
    senders(round),
    element("span", "address", round.history.slice(0, 12)),
  ]);
  fill("chart", chart(rounds));
  fill("rounds", table(["Round", "Closed", "Included", "Dropped", "Keys", "History"], rows));
}

/** @type {(plan: object) => string} */
function mixing({ params, mix_groups: groups }) {
  if (groups) return `on, by ${count(groups, "group")}`;
  if (params.written === params.segments * params.segment_size) return "not needed: updates are dense";
  return "off: nodes can link updates";
}

/** @type {(plan: object) => Record<string, string>} */
const guardedShape = (plan) => ({
  Scheme: "guarded",
  Mixing: mixing(plan),
  "Private against": `the conductor and ${count(plan.params.collusion, "lying node")}`,
  "Storage per node": bytes(plan.node_bytes),
  "One update": `${count(plan.params.written, "value")}, ${bytes(plan.upload_bytes)}`,
  "One read": `up to ${bytes(plan.download_bytes)}`,
});

/** @type {(cohort: object) => string} */
function turnout({ size, members, staged, retired }) {
  if (retired) return "retired";
  return members.length < size ? `${members.length} of ${size} enrolled` : `${staged} of ${size} staged`;
}

/** @type {(model: Model, status: Status) => void} */
function scheme({ plan }, { privacy, capacity, cohorts = [] }) {
  const { params } = plan;
  const error = plan.leakage_error_bits ? ` ± ${rounded(plan.leakage_error_bits)}` : "";
  const shape = plan.rules.guarded ? guardedShape(plan) : {
    Scheme: plan.scheme + (params.balanced ? ", balanced" : ""),
    Mixing: mixing(plan),
    Segments: `${number(params.segments)} of ${count(params.segment_size, "subpacket")}`,
    Subpacket: count(params.subpacket_size, "parameter"),
    "Private against": count(params.collusion, "curious node"),
    "Index leakage": `${rounded(plan.leakage_bits)}${error} bits, at most ${rounded(plan.leakage_bound_bits)}`,
    "Storage per node": bytes(plan.node_bytes),
    "One update": `${count(params.written, "subpacket")}, ${bytes(plan.upload_bytes)}`,
    "One top read": `${count(params.read, "subpacket")}, ${bytes(plan.download_bytes)}`,
  };
  const facts = {
    ...shape,
    "Most updates in a round": capacity === null ? "unknown" : number(capacity),
    "May be down": count(plan.spare, "node"),
    "Can be rebuilt": count(plan.rebuildable, "lost node"),
  };
  if (privacy) {
    facts["Privacy budget"] = `ε = ${rounded(privacy.spent_epsilon)} of ${privacy.epsilon} spent, δ = ${privacy.delta}`;
    facts["Private rounds"] = `${number(privacy.spent_rounds)} of ${number(privacy.rounds)} spent`;
  }
  for (const cohort of cohorts) facts[`Cohort ${cohort.name}`] = turnout(cohort);
  const pair = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value));
  fill("scheme", ...Object.entries(facts).map(pair));
}

/** @type {(model: Model, status: Status, rounds: Round[]) => void} */
export function render(model, status, rounds) {
  summary(model, status);
  phase(status);
  advice(status);
  nodes(status);
  history(rounds);
  scheme(model, status);
}
