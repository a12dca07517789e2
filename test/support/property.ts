import * as fc from 'fast-check';

const isFuzzing = process.env.FUZZ !== undefined;
const seed = Number(process.env.SEED ?? (isFuzzing ? Date.now() % 2 ** 31 : 1));

/** Seeded and quick; under `npm run fuzz`, 20 s each on a new seed. A failure prints its seed. */
export function check<Inputs>(property: fc.Property<Inputs>) {
  return fc.assert(
    property,
    isFuzzing
      ? { seed, numRuns: 10_000_000, plugins: [fc.interruptAfterTimeLimit(20_000)] }
      : { seed, numRuns: 400 },
  );
}

export const anyBytes = (maxLength = 200) =>
  fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

/** Cuts bytes into pieces of the given sizes, which repeat. */
export function cut(bytes: Buffer, sizes: number[]) {
  const pieces: Buffer[] = [];
  for (let offset = 0; offset < bytes.length; offset += pieces.at(-1)!.length) {
    pieces.push(bytes.subarray(offset, offset + sizes[pieces.length % sizes.length]));
  }
  return pieces;
}

export const pieceSizes = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 });

export const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });

export function damage(bytes: Uint8Array, changes: [number, number][]) {
  const copy = Buffer.from(bytes);
  for (const [position, value] of changes) copy[position % copy.length] = value;
  return copy;
}
