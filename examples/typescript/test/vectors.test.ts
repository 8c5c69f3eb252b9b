// The worked example of docs/develop/wire.md.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { decoder, encoder, toSigned, toSymbol } from "../src/code.js";
import { type Key, form, quorum, subpackets } from "../src/key.js";
import { realByPermuted } from "../src/permutation.js";
import { type Answer, buildUpdate, indexDigest, indexRows, packIndices, parseAnswer, unpackIndices } from "../src/wire.js";

const vectors = (name: string) =>
  JSON.parse(readFileSync(new URL(`../../../../core/tests/vectors/${name}.json`, import.meta.url), "utf8"));
const { params, instance, permutation, index_lists, update, read } = vectors("wire");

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

for (const [name, example] of Object.entries<typeof update>({ listed: { params, instance, ...update }, ...vectors("wire_mixed") })) {
  test(`an update in the ${name} form`, () => {
    const { params, instance }: Key = example;
    const { round, indices, values, noise, mask_values, mask_noise, nodes } = example;
    assert.equal(form(example), name);
    const rows = [...values, ...indexRows(form(example), indices, params.subpacket_size)];
    const parts = nodes.map(({ salt }: { salt: string }, i: number) => {
      const share = encoder(i + 1, params.subpacket_size);
      const shares = (plain: number[][], noise: number[][]): number[] =>
        plain.map((values, j) => share(values.map(toSymbol), noise[j]));
      return { salt, masks: shares(mask_values, mask_noise), symbols: shares(rows, noise) };
    });
    const { id, bodies } = buildUpdate(instance, round, subpackets(params), indices, parts, form(example));
    assert.equal(id, example.id);
    bodies.forEach((body, i) => assert.equal(body.binary.toString("hex"), nodes[i].message));
  });
}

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
