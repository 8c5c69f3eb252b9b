// The examples of docs/develop/wire-guarded.md. Rust made the reads, and opens the updates.

import assert from "node:assert/strict";
import { createPrivateKey, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { type GuardedKey, derive, hash } from "../src/guarded/blocks.js";
import { open } from "../src/guarded/read.js";
import { GuardedTrainer } from "../src/guarded/trainer.js";
import { seal } from "../src/guarded/update.js";
import { hex, words } from "../src/wire.js";

interface Example {
  owner_secret: string;
  key: GuardedKey;
  update: { scope: string; round: number; base: number; seeds: string[]; rows: number[][]; id: string; file: string };
  reads: { file: string; version: number; indices: number[]; values: number[]; weights: object }[];
}

const CHECK_BYTES = 4 + 20 + 64;
const path = new URL("../../../../core/tests/vectors/wire_guarded.json", import.meta.url);
const examples: Record<string, Example> = JSON.parse(readFileSync(path, "utf8"));

/** What `node` signs with, derived as the model's owner does it. */
function signingKey({ owner_secret, key }: Example, node: number) {
  const seed = derive(hex(owner_secret), hash("signing", hex(key.instance), words([node])));
  const der = Buffer.concat([hex("302e020100300506032b657004220420"), seed]);
  return createPrivateKey({ key: der, format: "der", type: "pkcs8" });
}

for (const [name, example] of Object.entries(examples)) {
  const { key, update, reads } = example;

  test(`a ${name} update`, () => {
    const { id, file } = seal(key, { ...update, scope: hex(update.scope) }, update.rows, update.seeds.map(hex));
    assert.deepEqual([id, file.toString("hex")], [update.id, update.file]);
  });

  test(`the reads of a ${name} model, in order and no other`, () => {
    const trainer = new GuardedTrainer(key, "http://localhost");
    for (const { file, version, indices, values, weights } of reads) {
      const read = open(key, hex(file));
      assert.deepEqual([read.outline.indices, read.values], [indices, values]);
      assert.deepEqual([trainer.receive(read), trainer.weights()], [version, weights]);
    }
    assert.deepEqual(open(key, hex(reads[1].file)).outline.included.get(1), [update.id.slice(0, 32)]);
    assert.throws(() => trainer.receive(open(key, hex(reads[0].file))), /older/);
  });

  test(`a read of a ${name} model with any byte changed`, () => {
    const file = hex(reads[1].file);
    for (const place of file.keys()) {
      const changed = Buffer.from(file);
      changed[place] ^= 1 << place % 8;
      assert.throws(() => open(key, changed), /is refused/);
    }
    assert.throws(() => open(key, Buffer.concat([file, Buffer.of(0)])), /is refused/);
  });

  test(`a read of a ${name} model with other values, which the nodes have signed`, () => {
    const file = hex(reads[0].file);
    const end = file.length - CHECK_BYTES * (2 * key.params.collusion + 1);
    const start = end - 4 * reads[0].values.length;
    file[start] ^= 1;
    const challenge = hash("read-challenge", file.subarray(0, start), hash("body", file.subarray(start, end)));
    for (let at = end; at < file.length; at += CHECK_BYTES) {
      const statement = hash("check", challenge, file.subarray(at + 4, at + 24));
      sign(null, statement, signingKey(example, file.readUInt32LE(at))).copy(file, at + 24);
    }
    assert.throws(() => open(key, file), /not the ones that the nodes hold/);
  });
}
