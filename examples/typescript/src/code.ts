// Arithmetic modulo 2^31 - 1, and the code that hides values from the nodes.

import { randomInt } from "node:crypto";

export const Q = 2 ** 31 - 1;

export const toSymbol = (value: number): number => (value + Q) % Q;
export const toSigned = (symbol: number): number => (symbol >= 2 ** 30 ? symbol - Q : symbol);
export const uniform = (length: number): number[] => Array.from({ length }, () => randomInt(Q));

/** In two halves, so that no product passes 2^53. */
export const times = (a: number, b: number): number =>
  (((a * (b >>> 16)) % Q) * 65536 + a * (b & 65535)) % Q;

function power(base: number, exponent: number): number {
  if (exponent === 0) return 1;
  const half = power(times(base, base), Math.floor(exponent / 2));
  return exponent % 2 ? times(half, base) : half;
}

const inverse = (a: number): number => power(a, Q - 2);

/** Coefficients start at the lowest power. */
const evaluate = (coefficients: number[], at: number): number =>
  coefficients.reduceRight((sum, coefficient) => (times(sum, at) + coefficient) % Q, 0);

/** Gives the symbol that `node` gets for `size` values under some noise. */
export function encoder(node: number, size: number): (values: number[], noise: number[]) => number {
  const shift = inverse(power(node, size));
  return (values, noise) => times(shift, evaluate([...values.toReversed(), ...noise], node));
}

/** The polynomial that is 1 at `node` and 0 at the other `nodes`. */
function lagrange(nodes: number[], node: number): number[] {
  let product = [1];
  for (const other of nodes.filter((other) => other !== node)) {
    const shifted = [0, ...product];
    product = shifted.map((high, i) => toSymbol(high - times(product[i] ?? 0, other)));
  }
  const scale = inverse(evaluate(product, node));
  return product.map((coefficient) => times(coefficient, scale));
}

/** Gives the `size` values behind one symbol from each of `nodes`. Spare symbols check them. */
export function decoder(nodes: number[], size: number, quorum: number): (symbols: number[]) => number[] {
  const bases = nodes.map((node) => {
    const shift = power(node, size);
    return lagrange(nodes, node).map((coefficient) => times(coefficient, shift));
  });
  return (symbols) => {
    const coefficients = nodes.map((_, degree) =>
      symbols.reduce((sum, symbol, i) => (sum + times(symbol, bases[i][degree])) % Q, 0),
    );
    if (coefficients.slice(quorum).some((coefficient) => coefficient !== 0)) {
      throw new Error("a node gave a wrong answer");
    }
    return coefficients.slice(0, size).reverse();
  };
}
