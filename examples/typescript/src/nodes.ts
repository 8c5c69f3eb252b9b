// Requests to a model's nodes.

import * as http from "node:http";
import * as https from "node:https";
import { buffer } from "node:stream/consumers";
import type { Key } from "./key.js";

export const BINARY = "application/octet-stream";
export const JSON_TYPE = "application/json";
const TIMEOUT_MS = 30_000;

export interface Request {
  /** Under the model's own path. */
  path: string;
  accept?: string;
  post?: { type: string; body: Buffer };
}

/** Too few nodes did what was asked. */
export class NodesError extends Error {
  /** The `code` of each node's problem document, if it sent one. */
  readonly codes: string[];

  constructor(needed: number, failures: Error[]) {
    super([`this takes ${needed} nodes`, ...failures.map((failure) => failure.message)].join("\n  "));
    this.codes = failures.map((failure) => String(failure.cause));
  }
}

export const json = <T>(bytes: Buffer): T => JSON.parse(bytes.toString());

/** It follows no redirect, so a token reaches no one but its node. */
async function send(key: Key, node: number, { path, accept, post }: Request): Promise<Buffer> {
  const { url, token, certificate } = key.nodes[node - 1];
  const headers = {
    Authorization: `Bearer ${token}`,
    "Pruw-Instance": key.instance,
    Accept: accept ?? JSON_TYPE,
    ...(post && { "Content-Type": post.type }),
  };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const options = { method: post ? "POST" : "GET", headers, signal, ca: certificate };
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    const { request } = url.startsWith("https:") ? https : http;
    request(`${url}/v1/models/${key.model}${path}`, options, resolve).on("error", reject).end(post?.body);
  });
  const body = await buffer(response);
  if (response.statusCode === 200) return body;
  const { code, detail } = json<{ code: string; detail: string }>(body);
  throw new Error(detail, { cause: code });
}

/** Asks all nodes at once, and gives the answers by node number if there are `needed`. */
export async function askAll(
  key: Key,
  needed: number,
  request: (node: number) => Request,
): Promise<[number, Buffer][]> {
  const results = await Promise.allSettled(key.nodes.map((_, i) => send(key, i + 1, request(i + 1))));
  const [answers, failures]: [[number, Buffer][], Error[]] = [[], []];
  results.forEach((result, i) => {
    if (result.status === "fulfilled") answers.push([i + 1, result.value]);
    else failures.push(new Error(`node ${i + 1}: ${result.reason.message}`, { cause: result.reason.cause }));
  });
  if (answers.length < needed) throw new NodesError(needed, failures);
  return answers;
}
