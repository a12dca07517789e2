import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
// @ts-expect-error The scripts are plain JavaScript.
import { floorsByNestMajor } from '../scripts/peer-floors.js';

const read = (path: string) => JSON.parse(readFileSync(path, 'utf8'));
const { peerDependencies } = read('package.json');

test('the floors of each range are spread over the majors of Nest', () => {
  const peers = { '@nestjs/core': '^10.4.0 || ^11.0.0', one: '^7.2.0', two: '^0.1.12 || ^0.2.0' };
  expect(floorsByNestMajor(peers)).toEqual({
    10: { '@nestjs/core': '10.4.0', one: '7.2.0', two: '0.1.12' },
    11: { '@nestjs/core': '11.0.0', two: '0.2.0' },
  });
});

test.each(['>=7', '^1.0.0 || ^2.0.0'])(
  'the range %s would not be tested, and is refused',
  (one) => {
    expect(() => floorsByNestMajor({ '@nestjs/core': '^10.4.0', one })).toThrow(/\bone\b/);
  },
);

test('each major of Nest has its companions, and none of them is a peer', () => {
  const companions = read('scripts/old-nest.json');
  expect(Object.keys(companions)).toEqual(Object.keys(floorsByNestMajor(peerDependencies)));
  const names = Object.values<object>(companions).flatMap(Object.keys);
  expect(names.filter((name) => name in peerDependencies)).toEqual([]);
});
