// The trainer of a guarded model. It believes nothing but what a published read proves.

import { setTimeout as sleep } from "node:timers/promises";
import { Copy, type Sent, type Weights } from "../copy.js";
import { type GuardedKey, ROW, inRows } from "./blocks.js";
import { type Outline, open } from "./read.js";
import { Service } from "./service.js";
import { seal } from "./update.js";

export interface Receipt {
  round: number;
  id: string;
  sent: Sent;
  file: Buffer;
  scope: Buffer;
  /** Whether the service has said that the nodes hold it. */
  staged: boolean;
  outcome?: "included" | "dropped" | "lost";
}

const POLL_MS = 200;
/** Refusals after which only a read tells whether the update got in. */
const NOT_NOW = ["round_sealed", "round_closed", "paused"];

export class GuardedTrainer extends Copy {
  private readonly service: Service;
  /** That of the last read, which the copy equals. */
  private seen?: Outline;
  private last?: Receipt;

  constructor(
    private readonly key: GuardedKey,
    via: string,
  ) {
    super(key, inRows(key.params));
    this.service = new Service(key, via);
  }

  /** Makes the copy exact, and gives its version. */
  async sync(): Promise<number> {
    const read = open(this.key, await this.service.read(this.seen?.version));
    // After a restore, changes do not apply to a copy from before it.
    const isRestored = this.seen && !read.outline.scope.equals(this.seen.scope);
    const needsWhole = isRestored && read.outline.extent !== "whole";
    return this.receive(needsWhole ? open(this.key, await this.service.read()) : read);
  }

  /** Seals an update for the round after the copy's version. Then call `send` and `outcome`. */
  async prepare(delta: Weights, weight: number): Promise<Receipt> {
    if (!this.seen) throw new Error("read the model first");
    if (this.last && !this.last.outcome) throw new Error(`round ${this.last.round} has an update of this trainer`);
    const { scope, version } = this.seen;
    const { indices, sent } = this.take(delta, weight);
    const hasIndices = indices.length < this.real.length;
    const rows = [...sent.values()].map((values, i) => (hasIndices ? [...values, indices[i]] : values));
    const sealed = seal(this.key, { scope, round: version + 1, base: version }, rows);
    this.last = { ...sealed, round: version + 1, sent, scope, staged: false };
    return this.last;
  }

  /** Stages the update, if it is not staged yet. This is safe to repeat after any failure. */
  async send(receipt: Receipt): Promise<void> {
    if (receipt.staged) return;
    try {
      await this.service.stage(receipt.file);
      receipt.staged = true;
    } catch (error) {
      if (!NOT_NOW.includes(String((error as Error).cause))) throw error;
    }
  }

  /** Waits for the update's round to close. What was dropped is sent again with a later update. */
  async outcome(receipt: Receipt): Promise<string> {
    while (!receipt.outcome) {
      await sleep(POLL_MS);
      if ((await this.service.newest()).version !== this.seen?.version) await this.sync();
      // A sealed round reopens if it has too few updates, and may then be waiting for this one.
      else await this.send(receipt);
    }
    return receipt.outcome;
  }

  /** Takes in a read that has been checked, and gives its version. */
  receive({ outline, values }: ReturnType<typeof open>): number {
    const { seen } = this;
    const isSameEpoch = seen?.scope.equals(outline.scope);
    const isOlder = seen && (isSameEpoch ? outline.version < seen.version : outline.startedMs <= seen.startedMs);
    if (isOlder) throw new Error(`the read of version ${outline.version} is older than one that was seen`);
    const extendsCopy = outline.extent === "changes" && seen && isSameEpoch && outline.since <= seen.version;
    if (outline.extent !== "whole" && !extendsCopy) throw new Error("the read lacks values that the copy needs");
    if (this.last) this.settle(this.last, outline);
    outline.indices.forEach((index, i) => this.values.set(values.slice(ROW * i, ROW * (i + 1)), ROW * this.real[index]));
    this.seen = outline;
    return outline.version;
  }

  private settle(receipt: Receipt, outline: Outline): void {
    const { round, id, sent, scope } = receipt;
    if (!receipt.outcome) {
      const included = outline.included.get(round);
      if (included?.includes(id.slice(0, 32))) receipt.outcome = "included";
      // The history that a restore has lost may have included it, so it must never be sent again.
      else if (!scope.equals(outline.scope)) receipt.outcome = "lost";
      else if (included) receipt.outcome = "dropped";
      else if (round <= outline.version) throw new Error(`the read does not list round ${round}`);
      if (receipt.outcome === "dropped") this.addToResidual(sent, 1);
    }
    // The residual would bring back what the owner has undone.
    if (outline.rollbacks.some((rollback) => rollback.to < round && round <= rollback.round)) this.residual.fill(0);
  }
}
