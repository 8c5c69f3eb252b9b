// A trainer's key file, and the dimensions that follow from it.

import { readFileSync } from "node:fs";

export interface Params {
  scheme: "case1" | "case2" | "direct";
  nodes: number;
  collusion: number;
  subpacket_size: number;
  segments: number;
  segment_size: number;
  written: number;
  balanced: boolean;
}

export interface Endpoint {
  url: string;
  token: string;
  certificate?: string;
}

/** What only the key of a guarded model has. */
export interface Guard {
  public_keys: string[];
  read_secrets: string[];
  envelope_keys?: string[];
  via_token: string;
}

export interface Key {
  format: number;
  role: string;
  model: string;
  instance: string;
  /** An enrolled trainer's name. */
  holder?: string;
  params: Params;
  rules?: { mix?: boolean; guarded?: boolean };
  guard?: Guard;
  nodes: Endpoint[];
  allow_plain_http: boolean;
  seed: string;
  layout: { tensors: { name: string; shape: number[]; scale_bits?: number }[] };
}

/** Where a trained tensor lies in the model's list of values. */
export interface Span {
  name: string;
  start: number;
  length: number;
  scale: number;
}

const KNOWN_RULES = ["mix", "guarded"];

/** Refuses a URL on the way to which a token could be overheard. */
export function checkUrl(key: Key, url: string): void {
  const { protocol, hostname } = new URL(url);
  const isExposed = protocol !== "https:" && !/^(localhost|\[::1\]|127(\.\d+){3})$/.test(hostname);
  if (isExposed && !key.allow_plain_http) throw new Error(`refusing plain HTTP to ${url}`);
}

export function loadKey(path: string): Key {
  let key: Key;
  const text = readFileSync(path, "utf8");
  try {
    key = JSON.parse(text);
  } catch {
    // The parser's own message would quote the file.
    throw new Error(`${path} is not JSON`);
  }
  if (![1, 2, 3].includes(key.format)) throw new Error(`${path} is not a key of format 1, 2 or 3`);
  // A rule that a trainer passed over might be one that protects it.
  const unknown = Object.entries(key.rules ?? {}).find(([rule, value]) => !KNOWN_RULES.includes(rule) && value !== null);
  if (unknown) throw new Error(`${path} has the rule ${unknown[0]}, which this trainer cannot follow`);
  if (key.role !== "trainer") throw new Error(`${path} is the ${key.role} key, not a trainer's`);
  for (const { url } of key.nodes) checkUrl(key, url);
  return key;
}

export function spans(key: Key): Span[] {
  let end = 0;
  return key.layout.tensors.flatMap(({ name, shape, scale_bits }) => {
    if (scale_bits === undefined) return [];
    const length = shape.reduce((product, side) => product * side, 1);
    end += length;
    return [{ name, start: end - length, length, scale: 2 ** scale_bits }];
  });
}

export const subpackets = (params: Params): number => params.segments * params.segment_size;

/** How an update says where it writes: with a list, with shares of its indices, or not at all. */
export type Form = "listed" | "hidden" | "whole";

export function form({ params, rules }: Pick<Key, "params" | "rules">): Form {
  if (!rules?.mix) return "listed";
  return params.written < subpackets(params) ? "hidden" : "whole";
}

export function quorum({ scheme, subpacket_size, collusion }: Params): number {
  const layers = { direct: 0, case1: 1, case2: 2 }[scheme];
  return subpacket_size + collusion + 2 * layers * (subpacket_size + collusion - 1);
}

export const writeQuorum = (params: Params): number =>
  Math.max(quorum(params), Math.floor(params.nodes / 2) + 1);
