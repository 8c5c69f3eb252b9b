// Sealing an update into one file.

import { createCipheriv, randomBytes } from "node:crypto";
import { toSymbol } from "../code.js";
import { hex, words } from "../wire.js";
import { type GuardedKey, derive, hash, minusStreams, sets, u64 } from "./blocks.js";

const NAME_BYTES = 64;

export interface Address {
  /** The 56 bytes that the last read had. */
  scope: Buffer;
  round: number;
  /** The version that the update was trained from. */
  base: number;
}

function header(name: string, { scope, round, base }: Address): Buffer {
  const padded = Buffer.alloc(NAME_BYTES);
  padded.write(name);
  const noFurtherTerms = Buffer.alloc(1 + 32);
  return Buffer.concat([Buffer.from("PRG1"), scope, u64(round), padded, Buffer.of(1), u64(base), noFurtherTerms]);
}

function encrypt(key: Buffer, plain: Buffer): Buffer {
  const cipher = createCipheriv("chacha20-poly1305", key, Buffer.alloc(12), { authTagLength: 16 });
  return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Each of `rows` is four values and then any index. Only a test gives `seeds`, which must never repeat. */
export function seal(key: GuardedKey, address: Address, rows: number[][], seeds?: Buffer[]): { id: string; file: Buffer } {
  const { holder, guard, params } = key;
  if (!holder || !guard.envelope_keys) throw new Error("the shared key only reads: use the one that `pruw enroll` writes");
  const all = sets(params.collusion, params.nodes);
  const drawn = seeds ?? all.map(() => randomBytes(32));
  const body = words(minusStreams(rows.flat().map(toSymbol), drawn));
  const start = Buffer.concat([header(holder, address), ...drawn.map((seed) => hash("seed", seed)), hash("stage", body)]);
  const id = hash("update", start);
  const envelopes = guard.envelope_keys.map((envelopeKey, i) => {
    const held = drawn.filter((_, set) => !all[set].includes(i + 1));
    return encrypt(derive(hex(envelopeKey), id), Buffer.concat(held));
  });
  return { id: id.toString("hex"), file: Buffer.concat([start, ...envelopes, body]) };
}
