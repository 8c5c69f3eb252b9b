// A trainer: it reads the model, and submits the largest part of each delta.

import { randomBytes, randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { decoder, encoder, toSigned, toSymbol, uniform } from "./code.js";
import { type Key, type Span, form, quorum, spans, subpackets, writeQuorum } from "./key.js";
import { BINARY, JSON_TYPE, NodesError, askAll, json } from "./nodes.js";
import { realByPermuted } from "./permutation.js";
import { type Answer, PAGE, type Update, buildUpdate, indexDigest, indexRows, parseAnswer } from "./wire.js";

/** Trained tensors by name, each flat in C order. */
export type Weights = Record<string, number[]>;

export interface Receipt {
  round: number;
  id: string;
  /** The whole numbers sent, by real subpacket. */
  sent: Map<number, number[]>;
  /** Each node's message. It is kept until the round closes, since a node can lose it. */
  messages: Buffer[];
  /** Whether a write quorum has answered with its id. */
  staged: boolean;
}

const MASKS = 4;
const LIMIT = 2 ** 29;
const POLL_MS = 200;
/** Refusals after which only the update's outcome tells whether it got in. */
const NOT_NOW = ["round_sealed", "round_closed", "paused"];

export class Trainer {
  private readonly spans: Span[];
  private readonly real: number[];
  /** The copy of the model, and what is still to be sent; both in fixed-point steps. */
  private readonly values: Int32Array;
  private readonly residual: Float64Array;
  /** The last version of which the copy was exact. */
  private exact?: number;

  constructor(
    private readonly key: Key,
    private readonly media: typeof BINARY | typeof JSON_TYPE = BINARY,
  ) {
    this.spans = spans(key);
    this.real = realByPermuted(key.params, key.seed);
    this.values = new Int32Array(this.real.length * key.params.subpacket_size);
    this.residual = new Float64Array(this.values.length);
  }

  weights(): Weights {
    const tensor = ({ start, length, scale }: Span): number[] =>
      Array.from(this.values.subarray(start, start + length), (value) => value / scale);
    return Object.fromEntries(this.spans.map((span) => [span.name, tensor(span)]));
  }

  /** Makes the copy exact, and gives its version. */
  async sync(): Promise<number> {
    try {
      this.exact = await this.read(this.exact === undefined ? "full?" : `changes?since=${this.exact}&`);
    } catch (error) {
      if (!(error instanceof NodesError && error.codes.includes("history_pruned"))) throw error;
      this.exact = await this.read("full?");
    }
    return this.exact;
  }

  /** Refreshes only the subpackets that were written most often. */
  syncTop(): Promise<number> {
    return this.read("top?");
  }

  /** Takes an update for the open round out of the residual. Then call `send` and `outcome`. */
  async prepare(delta: Weights, weight: number): Promise<Receipt> {
    const round = (await this.latest()).version + 1;
    this.residual.set(this.withDelta(delta, weight));
    const indices = this.select();
    const sent = new Map(indices.map((index) => [this.real[index], this.subpacket(index).map(Math.round)]));
    const { id, bodies } = this.encode(round, indices, [...sent.values()]);
    this.addToResidual(sent, -1);
    const messages = bodies.map((body) => (this.media === BINARY ? body.binary : Buffer.from(JSON.stringify(body.json))));
    return { round, id, sent, messages, staged: false };
  }

  /** Stages the update, if it is not staged yet. This is safe to repeat after any failure. */
  async send(receipt: Receipt): Promise<void> {
    const { round, messages, staged } = receipt;
    if (staged) return;
    try {
      await askAll(this.key, writeQuorum(this.key.params), (node) => ({
        path: `/rounds/${round}/updates`,
        post: { type: this.media, body: messages[node - 1] },
      }));
      receipt.staged = true;
    } catch (error) {
      if (!(error instanceof NodesError && error.codes.some((code) => NOT_NOW.includes(code)))) throw error;
    }
  }

  /** Waits for the update's round to close. What was dropped is sent again with a later update. */
  async outcome(receipt: Receipt): Promise<string> {
    const { round, id, sent } = receipt;
    for (; ; await sleep(POLL_MS)) {
      const answers = await askAll(this.key, 1, () => ({ path: `/rounds/${round}/updates/${id}?holding=true` }));
      const states = answers.map(([, body]) => json<{ outcome: string; holding?: string }>(body));
      const final = states.find(({ outcome }) => outcome !== "pending")?.outcome;
      if (final === "dropped") this.addToResidual(sent, 1);
      if (final) return final;
      // The same bytes change nothing at the nodes that still hold them.
      if (states.some(({ holding }) => holding === "missing")) receipt.staged = false;
      // A sealed round reopens if it has too few updates, and may then be waiting for this one.
      await this.send(receipt);
    }
  }

  /** The newest version that enough nodes hold to read it, and one of those nodes. */
  private async latest(): Promise<{ version: number; node: number }> {
    const needed = writeQuorum(this.key.params);
    for (let tries = 0; tries < 50; tries++, await sleep(POLL_MS)) {
      const statuses = await askAll(this.key, needed, () => ({ path: "" }));
      const nodes = statuses.map(([node, body]) => ({ node, version: json<{ version: number }>(body).version }));
      nodes.sort((a, b) => b.version - a.version);
      if (nodes[needed - 1].version === nodes[0].version) return nodes[randomInt(needed)];
    }
    throw new Error("a commit was left half done: close its round again");
  }

  private async read(query: string): Promise<number> {
    const { subpacket_size: size } = this.key.params;
    const needed = quorum(this.key.params);
    const { version, node: lister } = await this.latest();
    for (let start = 0; start < this.real.length; start += PAGE) {
      const range = Math.min(PAGE, this.real.length - start);
      const bodies = await askAll(this.key, needed, (node) => ({
        path: `/reads/${query}version=${version}&page=${start / PAGE}&indices=${node === lister}`,
        accept: this.media,
      }));
      const parse = (body: Buffer): Answer => (this.media === BINARY ? parseAnswer(body, start, range) : json(body));
      const answers = bodies.map(([node, body]) => ({ ...parse(body), node }));
      const listed = answers.find((answer) => answer.node === lister);
      if (!listed?.indices) throw new Error(`node ${lister} sent no index list`);
      const digest = indexDigest(listed.indices, start, range);
      const alike = answers.filter((answer) => answer.history === listed.history && answer.index_digest === digest);
      if (alike.length < needed) throw new Error(`fewer than ${needed} nodes agree on version ${version}`);
      const decode = decoder(alike.map((answer) => answer.node), size, needed);
      listed.indices.forEach((index, i) => {
        const values = decode(alike.map((answer) => answer.symbols[i]));
        this.values.set(values.map(toSigned), this.real[index] * size);
      });
    }
    return version;
  }

  private withDelta(delta: Weights, weight: number): Float64Array {
    const sum = this.residual.slice();
    for (const [name, values] of Object.entries(delta)) {
      const span = this.spans.find((span) => span.name === name);
      if (span?.length !== values.length) throw new Error(`no trained tensor ${name} has ${values.length} values`);
      values.forEach((value, i) => {
        const steps = (sum[span.start + i] += value * weight * span.scale);
        const fits = Math.abs(steps) + Math.abs(this.values[span.start + i]) < LIMIT;
        if (!fits) throw new Error(`tensor ${name} would leave its range, or is not a number`);
      });
    }
    return sum;
  }

  private subpacket(index: number): number[] {
    const { subpacket_size: size } = this.key.params;
    return [...this.residual.subarray(this.real[index] * size, (this.real[index] + 1) * size)];
  }

  /** The permuted indices of the largest subpackets, in increasing order. Ties fall at random. */
  private select(): number[] {
    const { balanced, segments, written } = this.key.params;
    const groups = balanced ? segments : 1;
    const length = this.real.length / groups;
    const ranked = this.real.map((_, index) => ({
      index,
      energy: this.subpacket(index).reduce((sum, value) => sum + value * value, 0),
      luck: randomInt(2 ** 47),
    }));
    const best = (group: number): typeof ranked =>
      ranked
        .slice(group * length, (group + 1) * length)
        .sort((a, b) => b.energy - a.energy || a.luck - b.luck)
        .slice(0, written / groups);
    return [...Array(groups).keys()].flatMap(best).map(({ index }) => index).sort((a, b) => a - b);
  }

  private encode(round: number, indices: number[], chosen: number[][]): Update {
    const { params, instance, nodes } = this.key;
    const masks = Array.from({ length: MASKS }, () => uniform(params.subpacket_size));
    const hidden = indexRows(form(this.key), indices, params.subpacket_size);
    const plain = [...masks, ...chosen.map((values) => values.map(toSymbol)), ...hidden];
    const noise = plain.map(() => uniform(params.collusion));
    const parts = nodes.map((_, i) => {
      const share = encoder(i + 1, params.subpacket_size);
      const shares = plain.map((values, j) => share(values, noise[j]));
      return { salt: randomBytes(32).toString("hex"), masks: shares.slice(0, MASKS), symbols: shares.slice(MASKS) };
    });
    return buildUpdate(instance, round, subpackets(params), indices, parts, form(this.key));
  }

  private addToResidual(sent: Receipt["sent"], sign: number): void {
    for (const [real, values] of sent) {
      values.forEach((value, i) => (this.residual[real * values.length + i] += sign * value));
    }
  }
}
