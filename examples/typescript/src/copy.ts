// What every trainer keeps: its copy of the model, and the residual that updates are taken from.

import { randomInt } from "node:crypto";
import { type Key, type Params, type Span, spans } from "./key.js";
import { realByPermuted } from "./permutation.js";

/** Trained tensors by name, each flat in C order. */
export type Weights = Record<string, number[]>;

/** The whole numbers in an update, by real subpacket. */
export type Sent = Map<number, number[]>;

const LIMIT = 2 ** 29;

export class Copy {
  private readonly spans: Span[];
  protected readonly real: number[];
  /** The copy of the model, and what is still to be sent; both in fixed-point steps. */
  protected readonly values: Int32Array;
  protected readonly residual: Float64Array;

  /** `params` say how the values are cut into subpackets, which for a guarded model are its rows. */
  constructor(
    key: Key,
    private readonly params: Params,
  ) {
    this.spans = spans(key);
    this.real = realByPermuted(params, key.seed);
    this.values = new Int32Array(this.real.length * params.subpacket_size);
    this.residual = new Float64Array(this.values.length);
  }

  weights(): Weights {
    const tensor = ({ start, length, scale }: Span): number[] =>
      Array.from(this.values.subarray(start, start + length), (value) => value / scale);
    return Object.fromEntries(this.spans.map((span) => [span.name, tensor(span)]));
  }

  /** Adds a delta to the residual, and takes the largest subpackets out of that. */
  protected take(delta: Weights, weight: number): { indices: number[]; sent: Sent } {
    this.residual.set(this.withDelta(delta, weight));
    const indices = this.select();
    const sent = new Map(indices.map((index) => [this.real[index], this.subpacket(index).map(Math.round)]));
    this.addToResidual(sent, -1);
    return { indices, sent };
  }

  protected addToResidual(sent: Sent, sign: number): void {
    for (const [real, values] of sent) {
      values.forEach((value, i) => (this.residual[real * values.length + i] += sign * value));
    }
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
    const { subpacket_size: size } = this.params;
    return [...this.residual.subarray(this.real[index] * size, (this.real[index] + 1) * size)];
  }

  /** The permuted indices of the largest subpackets, in increasing order. Ties fall at random. */
  private select(): number[] {
    const { balanced, segments, written } = this.params;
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
}
