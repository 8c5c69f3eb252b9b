// Takes part in one round for each delta file, and prints a line of JSON at every step.

import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { loadKey } from "./key.js";
import { BINARY, JSON_TYPE } from "./nodes.js";
import { Trainer } from "./trainer.js";

const USAGE = "usage: main.js [--weight W] [--top] [--json-bodies] trainer.key [DELTA.json ...]";

const report = (step: object): void => console.log(JSON.stringify(step));

async function main(): Promise<void> {
  const { values: flags, positionals } = parseArgs({
    allowPositionals: true,
    options: { weight: { type: "string" }, top: { type: "boolean" }, "json-bodies": { type: "boolean" } },
  });
  const [keyPath, ...deltas] = positionals;
  if (!keyPath) throw new Error(USAGE);

  const trainer = new Trainer(loadKey(keyPath), flags["json-bodies"] ? JSON_TYPE : BINARY);
  report({ version: await trainer.sync(), weights: trainer.weights() });
  for (const path of deltas) {
    // A real trainer gets its delta by training on `trainer.weights()`.
    const delta = JSON.parse(readFileSync(path, "utf8"));
    const receipt = await trainer.prepare(delta, Number(flags.weight ?? 1));
    await trainer.send(receipt);
    report({ round: receipt.round, id: receipt.id });
    const outcome = await trainer.outcome(receipt);
    const version = await (flags.top ? trainer.syncTop() : trainer.sync());
    report({ outcome, version, weights: trainer.weights() });
  }
}

main().catch((error: Error) => {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
});
