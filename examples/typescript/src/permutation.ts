// The secret permutations that a key's seed stands for.

import { createCipheriv } from "node:crypto";
import type { Params } from "./key.js";

/** The key stream of `seed`, as 32-bit numbers. */
export function* stream(seed: Buffer, algorithm: "chacha20" | "aes-256-ctr" = "chacha20"): Generator<number, never> {
  // OpenSSL takes the counter and the nonce together, as 16 bytes.
  const cipher = createCipheriv(algorithm, seed, Buffer.alloc(16));
  for (;;) {
    const block = cipher.update(Buffer.alloc(4096));
    for (let at = 0; at < block.length; at += 4) yield block.readUInt32LE(at);
  }
}

function shuffle(length: number, words: Generator<number, never>): number[] {
  const items = Array.from({ length }, (_, item) => item);
  for (let i = length - 1; i >= 1; i--) {
    const limit = Math.floor(2 ** 32 / (i + 1)) * (i + 1);
    let word = words.next().value;
    while (word >= limit) word = words.next().value;
    const other = word % (i + 1);
    [items[i], items[other]] = [items[other], items[i]];
  }
  return items;
}

/** The real subpacket at each permuted index. */
export function realByPermuted(params: Params, seed: string): number[] {
  const { scheme, segments, segment_size } = params;
  const words = stream(Buffer.from(seed, "hex"));
  const within = Array.from({ length: segments }, () => shuffle(segment_size, words));
  const across = scheme === "case2" ? shuffle(segments, words) : [...within.keys()];
  return across.flatMap((real) => within[real].map((offset) => real * segment_size + offset));
}
