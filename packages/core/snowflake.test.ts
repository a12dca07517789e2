import { expect, test } from 'vitest';
import { Snowflake } from './snowflake.js';

const rises = (ids: bigint[]) => ids.every((id, index) => index === 0 || id > ids[index - 1]);

function start() {
  const clock = { ms: 1_000_000 };
  return { clock, ids: new Snowflake({ workerId: 5, epochMs: 0, clock: () => clock.ms }) };
}

test('has 41 bits of time, 10 of worker and 12 of sequence', () => {
  const { ids } = start();
  expect([ids.next(), ids.next()]).toEqual(
    [0n, 1n].map((sequence) => (1_000_000n << 22n) | (5n << 12n) | sequence),
  );
});

test('rises past 4,096 ids in a millisecond, and does not run ahead of a working clock', () => {
  const ids = new Snowflake({ workerId: 1023, epochMs: 0 });
  const made = Array.from({ length: 200_000 }, () => ids.next());
  expect(rises(made)).toBe(true);
  expect(made.every((id) => ((id >> 12n) & 1023n) === 1023n)).toBe(true);
  expect(Number(made.at(-1)! >> 22n)).toBeLessThanOrEqual(Date.now());
});

test('rides out a clock that steps back by seconds', () => {
  const { clock, ids } = start();
  const made = [ids.next()];
  clock.ms -= 30_000;
  for (let count = 0; count < 10_000; count++) made.push(ids.next());
  clock.ms += 30_001;
  expect(rises([...made, ids.next()])).toBe(true);
});

test('throws past a minute, and resumes', () => {
  const { clock, ids } = start();
  const first = ids.next();
  clock.ms -= 60_001;
  expect(() => ids.next()).toThrow('60001 ms behind');
  clock.ms += 1;
  expect(ids.next()).toBeGreaterThan(first);
});

test('refuses a bad worker id, and a clock outside its range', () => {
  expect(() => new Snowflake({ workerId: 1024 })).toThrow('"workerId"');
  expect(() => new Snowflake({ workerId: 0, epochMs: 10, clock: () => 9 }).next()).toThrow(
    '69 years',
  );
  expect(() => new Snowflake({ workerId: 0, epochMs: 0, clock: () => 2 ** 41 }).next()).toThrow(
    '69 years',
  );
});
