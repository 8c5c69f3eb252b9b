// The hashes and streams that both files of a guarded model are built from.

import { createHash, createHmac } from "node:crypto";
import { Q } from "../code.js";
import type { Guard, Key, Params } from "../key.js";
import { stream } from "../permutation.js";

export type GuardedKey = Key & { guard: Guard };

/** The values in a row. */
export const ROW = 4;

/** The model's dimensions with a row for a subpacket, which is how it is permuted and selected from. */
export const inRows = (params: Params): Params => ({
  ...params,
  subpacket_size: ROW,
  segment_size: params.segment_size / ROW,
  written: params.written / ROW,
});

export function u64(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes;
}

export function hash(label: string, ...parts: Buffer[]): Buffer {
  const state = createHash("sha256").update("pruw/3/");
  for (const part of [Buffer.from(label), ...parts]) state.update(u64(part.length)).update(part);
  return state.digest();
}

export const derive = (secret: Buffer, digest: Buffer): Buffer => createHmac("sha256", secret).update(digest).digest();

/** Gives the next so many symbols of the stream of `key`, at each call. */
export function symbolStream(key: Buffer): (length: number) => number[] {
  const words = stream(key, "aes-256-ctr");
  return (length) => {
    const symbols: number[] = [];
    while (symbols.length < length) {
      const symbol = words.next().value & Q;
      if (symbol !== Q) symbols.push(symbol);
    }
    return symbols;
  };
}

/** `symbols` minus the streams of all `keys`. */
export function minusStreams(symbols: number[], keys: Buffer[]): number[] {
  const pads = keys.map((key) => symbolStream(key)(symbols.length));
  return symbols.map((symbol, i) => pads.reduce((rest, pad) => (rest + Q - pad[i]) % Q, symbol));
}

/** All sets of `size` of the nodes `first` to `last`, in dictionary order. */
export function sets(size: number, last: number, first = 1): number[][] {
  if (size === 0) return [[]];
  if (first > last) return [];
  const withFirst = sets(size - 1, last, first + 1).map((rest) => [first, ...rest]);
  return [...withFirst, ...sets(size, last, first + 1)];
}
