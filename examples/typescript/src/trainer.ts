// A trainer: it reads the model, and submits the largest part of each delta.

import { randomBytes, randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { decoder, encoder, toSigned, toSymbol, uniform } from "./code.js";
import { Copy, type Sent, type Weights } from "./copy.js";
import { type Key, form, quorum, subpackets, writeQuorum } from "./key.js";
import { BINARY, JSON_TYPE, NodesError, askAll, json } from "./nodes.js";
import { type Answer, PAGE, type Update, buildUpdate, indexDigest, indexRows, parseAnswer } from "./wire.js";

export interface Receipt {
  round: number;
  id: string;
  sent: Sent;
  /** Each node's message. It is kept until the round closes, since a node can lose it. */
  messages: Buffer[];
  /** Whether a write quorum has answered with its id. */
  staged: boolean;
}

const MASKS = 4;
const POLL_MS = 200;
/** Refusals after which only the update's outcome tells whether it got in. */
const NOT_NOW = ["round_sealed", "round_closed", "paused"];

export class Trainer extends Copy {
  /** The last version of which the copy was exact. */
  private exact?: number;

  constructor(
    private readonly key: Key,
    private readonly media: typeof BINARY | typeof JSON_TYPE = BINARY,
  ) {
    super(key, key.params);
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
    const { indices, sent } = this.take(delta, weight);
    const { id, bodies } = this.encode(round, indices, [...sent.values()]);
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
}
