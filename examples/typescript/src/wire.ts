// Updates and answers, as bytes and as JSON.

import { createHash } from "node:crypto";
import type { Form } from "./key.js";

export const PAGE = 2 ** 22;

/** What only one node gets of an update. */
export interface Private {
  salt: string;
  masks: number[];
  symbols: number[];
}

export interface Update {
  id: string;
  /** For each node in order, the body in both forms. */
  bodies: { binary: Buffer; json: object }[];
}

/** `AnswerJson` in openapi/node.json. */
export interface Answer {
  node: number;
  version: number;
  history: string;
  index_digest: string;
  indices: number[] | null;
  symbols: number[];
}

export const hex = (text: string): Buffer => Buffer.from(text, "hex");

export function words(values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  values.forEach((value, i) => bytes.writeUInt32LE(value, 4 * i));
  return bytes;
}

const hash = (label: string, ...parts: Buffer[]): string =>
  createHash("sha256").update(label).update(Buffer.concat(parts)).digest("hex");

/** The low bits of each index, where the high section starts, and the size of the whole list. */
export function sections(count: number, range: number): { width: number; high: number; size: number } {
  if (count === 0) return { width: 0, high: 0, size: 0 };
  const width = 31 - Math.clz32(Math.floor(range / count));
  const high = Math.ceil((count * width) / 8);
  return { width, high, size: high + Math.ceil((count + Math.floor(range / 2 ** width)) / 8) };
}

export function packIndices(indices: number[], range: number): Buffer {
  const { width, high, size } = sections(indices.length, range);
  const bytes = Buffer.alloc(size);
  const set = (bit: number): number => (bytes[Math.floor(bit / 8)] |= 1 << bit % 8);
  indices.forEach((index, i) => {
    for (let bit = 0; bit < width; bit++) if ((index >>> bit) & 1) set(i * width + bit);
    set(8 * high + Math.floor(index / 2 ** width) + i);
  });
  return bytes;
}

export function unpackIndices(bytes: Buffer, count: number, range: number): number[] {
  const { width, high, size } = sections(count, range);
  const get = (bit: number): number => (bytes[Math.floor(bit / 8)] >> bit % 8) & 1;
  const indices: number[] = [];
  for (let at = 0; at < 8 * (size - high); at++) {
    if (!get(8 * high + at)) continue;
    let index = (at - indices.length) * 2 ** width;
    for (let bit = 0; bit < width; bit++) index += get(indices.length * width + bit) * 2 ** bit;
    indices.push(index);
  }
  return indices;
}

/** What is shared of each hidden index, after the subpackets: the index, and then zeros. */
export const indexRows = (form: Form, indices: number[], size: number): number[][] =>
  form === "hidden" ? indices.map((index) => [index, ...Array(size - 1).fill(0)]) : [];

export function buildUpdate(
  instance: string,
  round: number,
  range: number,
  written: number[],
  parts: Private[],
  form: Form = "listed",
): Update {
  const indices = form === "listed" ? written : [];
  const magic = Buffer.from(form === "listed" ? "PRU1" : "PRU2");
  const scope = Buffer.concat([hex(instance), words([round % 2 ** 32, Math.floor(round / 2 ** 32)])]);
  const secret = parts.map((part) => Buffer.concat([hex(part.salt), words(part.masks), words(part.symbols)]));
  const commitments = secret.map((bytes, i) => hash("pruw/1/commitment", scope, words([i + 1]), bytes));
  const shared = Buffer.concat([...commitments.map(hex), packIndices(indices, range)]);
  const bodies = parts.map((part, i) => ({
    binary: Buffer.concat([magic, shared, secret[i]]),
    json: { commitments, indices, ...part },
  }));
  return { id: hash("pruw/1/update", scope, shared), bodies };
}

/** The digest of the index list of the page that covers `range` indices from `start`. */
export function indexDigest(indices: number[], start: number, range: number): string {
  const listed = indices.length === range ? [] : indices.map((index) => index - start);
  return hash("pruw/1/indices", packIndices(listed, range));
}

export function parseAnswer(bytes: Buffer, start: number, range: number): Answer {
  if (bytes.toString("ascii", 0, 4) !== "PRA1") throw new Error("this is not an answer");
  const [hasList, count] = [bytes.readUInt16LE(6) === 1, bytes.readUInt32LE(80)];
  const first = 84 + (hasList && count < range ? sections(count, range).size : 0);
  if (bytes.length !== first + 4 * count) throw new Error("an answer has the wrong length");
  const list = (): number[] =>
    count === range ? [...Array(range).keys()] : unpackIndices(bytes.subarray(84, first), count, range);
  return {
    node: bytes.readUInt16LE(4),
    version: Number(bytes.readBigUInt64LE(8)),
    history: bytes.toString("hex", 16, 48),
    index_digest: bytes.toString("hex", 48, 80),
    indices: hasList ? list().map((offset) => start + offset) : null,
    symbols: Array.from({ length: count }, (_, i) => bytes.readUInt32LE(first + 4 * i)),
  };
}
