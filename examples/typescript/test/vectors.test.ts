// The worked example of docs/wire.md.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { decoder, encoder, toSigned, toSymbol } from "../src/code.js";
import { quorum, subpackets } from "../src/key.js";
import { realByPermuted } from "../src/permutation.js";
import { type Answer, buildUpdate, indexDigest, packIndices, parseAnswer, unpackIndices } from "../src/wire.js";

const file = new URL("../../../../core/tests/vectors/wire.json", import.meta.url);
const { params, instance, permutation, index_lists, update, read } = JSON.parse(readFileSync(file, "utf8"));

test("permutations", () => {
  const { seed, real_by_permuted, real_by_permuted_in_case2 } = permutation;
  assert.deepEqual(realByPermuted(params, seed), real_by_permuted);
  assert.deepEqual(realByPermuted({ ...params, scheme: "case2" }, seed), real_by_permuted_in_case2);
});

test("index lists", () => {
  for (const { range, indices, packed } of index_lists) {
    assert.equal(packIndices(indices, range).toString("hex"), packed);
    assert.deepEqual(unpackIndices(Buffer.from(packed, "hex"), indices.length, range), indices);
  }
});

test("an update", () => {
  const parts = update.nodes.map(({ salt }: { salt: string }, i: number) => {
    const share = encoder(i + 1, params.subpacket_size);
    const shares = (plain: number[][], noise: number[][]): number[] =>
      plain.map((values, j) => share(values.map(toSymbol), noise[j]));
    return { salt, masks: shares(update.mask_values, update.mask_noise), symbols: shares(update.values, update.noise) };
  });
  const { id, bodies } = buildUpdate(instance, update.round, subpackets(params), update.indices, parts);
  assert.equal(id, update.id);
  bodies.forEach((body, i) => assert.equal(body.binary.toString("hex"), update.nodes[i].message));
});

test("a read", () => {
  const range = subpackets(params);
  const answers: Answer[] = read.answers.map((hex: string) => parseAnswer(Buffer.from(hex, "hex"), 0, range));
  assert.deepEqual(answers[0].indices, read.indices);
  assert.equal(indexDigest(read.indices, 0, range), read.index_digest);
  const decode = decoder(answers.map((answer) => answer.node), params.subpacket_size, quorum(params));
  const values = answers[0].symbols.map((_, i) => decode(answers.map((answer) => answer.symbols[i])).map(toSigned));
  assert.deepEqual(values, read.values);
});

test("a spare symbol shows a wrong one", () => {
  const nodes = [1, 2, 4];
  const [first, ...rest] = nodes.map((node) => encoder(node, 1)([5], [77]));
  assert.deepEqual(decoder(nodes, 1, 2)([first, ...rest]), [5]);
  assert.throws(() => decoder(nodes, 1, 2)([first + 1, ...rest]), /wrong answer/);
});
