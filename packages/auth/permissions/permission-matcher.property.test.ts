import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { check } from '../../../test/support/property.js';
import { grantCovers } from './permission-matcher.js';

test.each<[string, string[], string[]]>([
  [
    'order:read',
    ['order:read'],
    ['order:readall', 'order', 'order:read:own', 'Order:read', 'order:*', '*'],
  ],
  ['order:*', ['order:read'], ['orders:read', 'order', 'order:read:own', '/order/read']],
  ['order:**', ['order', 'order:read:own'], ['orders']],
  ['*:read', ['order:read'], ['order:write', '/x:read']],
  ['order:re*', ['order:re*'], ['order:read']],
  ['/order/get/**', ['/order/get', '/order/get/1/items'], ['/order/getall', '/order']],
  ['/order/*/items', ['/order/1/items'], ['/order/items', '/order/1/2/items']],
  ['/all', ['order:read', '/anything'], []],
  ['*', ['order:read:own', '/anything'], []],
  ['.*', [], ['order']],
])('%s', (grant, covered, others) => {
  expect([...covered, ...others].filter((permission) => grantCovers(grant, permission))).toEqual(
    covered,
  );
});

/** The rule as it reads, with no regard for speed. */
function reference([first, ...rest]: string[], segments: string[]): boolean {
  if (first === undefined) return segments.length === 0;
  if (first === '**')
    return [...segments, ''].some((_, skipped) => reference(rest, segments.slice(skipped)));
  return (
    segments.length > 0 &&
    (first === '*' || first === segments[0]) &&
    reference(rest, segments.slice(1))
  );
}

test('agrees with the plain reading of the rule', async () => {
  const parts = (...choices: string[]) =>
    fc.array(fc.constantFrom(...choices), { minLength: 1, maxLength: 5 });
  await check(
    fc.property(
      parts('a', 'b', '*', '**', '**'),
      parts('a', 'a', 'b', 'ab', '*', ''),
      (grant, permission) => {
        const expected = reference(grant, permission);
        expect(grantCovers(`/${grant.join('/')}`, `/${permission.join('/')}`)).toBe(expected);
        expect(grantCovers(`x:${grant.join(':')}`, `x:${permission.join(':')}`)).toBe(expected);
      },
    ),
  );
});

test('a grant with no wildcard covers only itself', async () => {
  await check(
    fc.property(
      fc.string().filter((grant) => !grant.includes('*') && grant !== '/all'),
      fc.string(),
      (grant, extra) => {
        expect(grantCovers(grant, grant + extra)).toBe(extra === '');
      },
    ),
  );
});

test('many wildcards do not make it backtrack without end', () => {
  expect(grantCovers(`${'/**/a'.repeat(200)}/b`, '/a'.repeat(400))).toBe(false);
});
