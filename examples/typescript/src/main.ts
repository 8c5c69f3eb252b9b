// Takes part in one round for each delta file, and prints a line of JSON at every step.

import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import type { Weights } from "./copy.js";
import { GuardedTrainer } from "./guarded/trainer.js";
import { loadKey } from "./key.js";
import { BINARY, JSON_TYPE } from "./nodes.js";
import { Trainer } from "./trainer.js";

const USAGE = "usage: main.js [--weight W] [--via URL | [--top] [--json-bodies]] trainer.key [DELTA.json ...]";

const report = (step: object): void => console.log(JSON.stringify(step));

/** What the two trainers have in common. */
interface Steps<Receipt> {
  weights(): Weights;
  sync(): Promise<number>;
  prepare(delta: Weights, weight: number): Promise<Receipt>;
  send(receipt: Receipt): Promise<void>;
  outcome(receipt: Receipt): Promise<string>;
}

async function train<Receipt extends { round: number; id: string }>(
  trainer: Steps<Receipt>,
  deltas: string[],
  weight: number,
  refresh = () => trainer.sync(),
): Promise<void> {
  report({ version: await trainer.sync(), weights: trainer.weights() });
  for (const path of deltas) {
    // A real trainer gets its delta by training on `trainer.weights()`.
    const delta = JSON.parse(readFileSync(path, "utf8"));
    const receipt = await trainer.prepare(delta, weight);
    await trainer.send(receipt);
    report({ round: receipt.round, id: receipt.id });
    const outcome = await trainer.outcome(receipt);
    report({ outcome, version: await refresh(), weights: trainer.weights() });
  }
}

async function main(): Promise<void> {
  const { values: flags, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      weight: { type: "string" },
      via: { type: "string" },
      top: { type: "boolean" },
      "json-bodies": { type: "boolean" },
    },
  });
  const [keyPath, ...deltas] = positionals;
  if (!keyPath) throw new Error(USAGE);

  const key = loadKey(keyPath);
  const weight = Number(flags.weight ?? 1);
  if (key.guard) {
    if (!flags.via) throw new Error("the model is guarded: give the URL of `pruw conduct` as --via");
    return train(new GuardedTrainer({ ...key, guard: key.guard }, flags.via), deltas, weight);
  }
  if (flags.via) throw new Error("--via is only for a guarded model");
  const trainer = new Trainer(key, flags["json-bodies"] ? JSON_TYPE : BINARY);
  return train(trainer, deltas, weight, flags.top ? () => trainer.syncTop() : undefined);
}

main().catch((error: Error) => {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
});
