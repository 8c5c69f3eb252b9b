// Checking a published read, and taking its pad off.

import { createPublicKey, verify } from "node:crypto";
import { Q, decoder, times, toSigned } from "../code.js";
import { hex, sections, unpackIndices, words } from "../wire.js";
import { type GuardedKey, ROW, derive, hash, minusStreams, symbolStream } from "./blocks.js";

const COMBINATIONS = 5;
const BLOCK = 4096;
const EXTENTS = ["outcomes", "changes", "whole"] as const;

export interface Outline {
  scope: Buffer;
  /** When the epoch began, which orders the epochs. */
  startedMs: number;
  version: number;
  extent: (typeof EXTENTS)[number];
  since: number;
  rollbacks: { round: number; to: number }[];
  /** For some rounds, the first 16 bytes of the id of each included update. */
  included: Map<number, string[]>;
  /** The permuted indices of the rows that the file has. */
  indices: number[];
}

interface Check {
  node: number;
  shares: number[];
  signature: Buffer;
}

const refused = (why: string): Error => new Error(`the published read is refused: ${why}`);

class Cursor {
  at = 0;

  constructor(private readonly file: Buffer) {}

  bytes(length: number): Buffer {
    if (this.at + length > this.file.length) throw refused("it ends early");
    return this.file.subarray(this.at, (this.at += length));
  }

  u32 = (): number => this.bytes(4).readUInt32LE();
  u64 = (): number => Number(this.bytes(8).readBigUInt64LE());

  symbols(length: number): number[] {
    const symbols = Array.from({ length }, this.u32);
    if (symbols.some((symbol) => symbol >= Q)) throw refused("it has a number that is no symbol");
    return symbols;
  }

  list<T>(item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.u32(); left > 0; left--) items.push(item());
    return items;
  }
}

function readOutline(cursor: Cursor, rows: number): Outline {
  if (cursor.bytes(4).toString() !== "PRR1") throw refused("it is another kind of file");
  const scope = cursor.bytes(56);
  const version = cursor.u64();
  // The history digest, which this trainer has no use for.
  cursor.bytes(32);
  const extent = EXTENTS[cursor.bytes(1)[0]];
  if (!extent) throw refused("it has no valid extent");
  const since = cursor.u64();
  const rollbacks = cursor.list(() => ({ round: cursor.u64(), to: cursor.u64() }));
  const rounds = cursor.list((): [number, string[]] => {
    const round = cursor.u64();
    const included = cursor.list(() => cursor.bytes(16).toString("hex"));
    // The dropped ones, with reasons that are only advice.
    cursor.list(() => cursor.bytes(16 + 1));
    return [round, included];
  });
  const count = cursor.u32();
  if (count > rows) throw refused("it has more rows than the model");
  const changed = unpackIndices(cursor.bytes(sections(count, rows).size), count, rows);
  const indices = extent === "whole" ? [...Array(rows).keys()] : changed;
  const startedMs = Number(scope.readBigUInt64LE(16));
  return { scope, startedMs, version, extent, since, rollbacks, included: new Map(rounds), indices };
}

const dot = (a: number[], b: number[]): number => a.reduce((sum, symbol, i) => (sum + times(symbol, b[i])) % Q, 0);

function combinations(challenge: Buffer, symbols: number[]): number[] {
  const count = Math.ceil(symbols.length / BLOCK);
  const blocks = Array.from({ length: count }, (_, block) => symbols.slice(block * BLOCK, (block + 1) * BLOCK));
  const draw = symbolStream(challenge);
  const within = Array.from({ length: COMBINATIONS }, () => draw(BLOCK));
  const across = Array.from({ length: COMBINATIONS }, () => draw(count));
  return within.map((u, j) => dot(blocks.map((block) => dot(block, u)), across[j]));
}

function verifySignatures({ guard }: GuardedKey, challenge: Buffer, checks: Check[]): void {
  checks.forEach(({ node, shares, signature }, i) => {
    const publicKey = guard.public_keys[node - 1];
    if (!publicKey || node <= (checks[i - 1]?.node ?? 0)) throw refused("its checks are not of different nodes");
    const jwk = { kty: "OKP", crv: "Ed25519", x: hex(publicKey).toString("base64url") };
    const statement = hash("check", challenge, words(shares));
    const isSigned = verify(null, statement, createPublicKey({ key: jwk, format: "jwk" }), signature);
    if (!isSigned) throw refused(`node ${node} has not signed it`);
  });
}

/** Lying nodes can sign anything. But T + 1 of the checks are honest, and they fix the polynomial. */
function verifyShares({ params }: GuardedKey, expected: number[], checks: Check[]): void {
  const decode = decoder(checks.map((check) => check.node), 1, params.collusion + 1);
  expected.forEach((combination, j) => {
    const [signed] = decode(checks.map((check) => check.shares[j]));
    if (signed !== combination) throw refused("its values are not the ones that the nodes hold");
  });
}

/** The outline of a file that the nodes vouch for, and the values of its rows end to end. */
export function open(key: GuardedKey, file: Buffer): { outline: Outline; values: number[] } {
  const cursor = new Cursor(file);
  const outline = readOutline(cursor, key.params.segment_size / ROW);
  const outlineBytes = file.subarray(0, cursor.at);
  if (!outline.scope.subarray(0, 16).equals(hex(key.instance))) throw refused("it is of another model or rotation");
  const padded = cursor.symbols(ROW * outline.indices.length);
  const checks = Array.from({ length: 2 * key.params.collusion + 1 }, () => ({
    node: cursor.u32(),
    shares: cursor.symbols(COMBINATIONS),
    signature: cursor.bytes(64),
  }));
  if (cursor.at !== file.length) throw refused("it goes on after its checks");

  const challenge = hash("read-challenge", outlineBytes, hash("body", words(padded)));
  verifySignatures(key, challenge, checks);
  verifyShares(key, combinations(challenge, padded), checks);
  const context = hash("read-pad", outlineBytes);
  const pads = key.guard.read_secrets.map((secret) => derive(hex(secret), context));
  return { outline, values: minusStreams(padded, pads).map(toSigned) };
}
