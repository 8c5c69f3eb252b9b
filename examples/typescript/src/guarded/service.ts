// Requests to `pruw conduct`, which carries a guarded model's files and is trusted with nothing.

import { checkUrl } from "../key.js";
import { BINARY, json } from "../nodes.js";
import type { GuardedKey } from "./blocks.js";

const TIMEOUT_MS = 60_000;
const TRIES = 10;

export class Service {
  constructor(
    private readonly key: GuardedKey,
    private readonly url: string,
  ) {
    checkUrl(key, url);
  }

  newest = async (): Promise<{ version: number; tag: string }> => json(await this.send("/v1/newest"));

  /** The newest read, for a trainer who has the version `since`. */
  async read(since?: number): Promise<Buffer> {
    const query = since === undefined ? "" : `?since=${since}`;
    for (let tries = 1; ; tries++) {
      const { tag } = await this.newest();
      try {
        return await this.send(`/v1/reads/${encodeURIComponent(tag)}${query}`);
      } catch (error) {
        const isOvertaken = (error as Error).cause === "version_unavailable";
        if (!isOvertaken || tries === TRIES) throw error;
      }
    }
  }

  async stage(file: Buffer): Promise<void> {
    await this.send("/v1/updates", file);
  }

  /** A refusal is an error whose `cause` is the problem's code. */
  private async send(path: string, body?: Buffer): Promise<Buffer> {
    const response = await fetch(this.url.replace(/\/$/, "") + path, {
      method: body ? "POST" : "GET",
      headers: { Authorization: `Bearer ${this.key.guard.via_token}`, ...(body && { "Content-Type": BINARY }) },
      body,
      redirect: "error",
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const answer = Buffer.from(await response.arrayBuffer());
    if (response.ok) return answer;
    const isProblem = response.headers.get("Content-Type") === "application/problem+json";
    if (!isProblem) throw new Error(`${this.url} answers HTTP ${response.status}`);
    const { code, detail } = json<{ code: string; detail: string }>(answer);
    throw new Error(detail, { cause: code });
  }
}
