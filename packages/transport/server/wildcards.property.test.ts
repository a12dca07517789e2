import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { check } from '../../../test/support/property.js';
import { Wildcards } from './wildcards.js';

const dotted = (...segments: string[]) =>
  fc.array(fc.constantFrom(...segments), { minLength: 1, maxLength: 6 });

test('a wildcard matches what the equivalent regular expression does', () =>
  check(
    fc.property(dotted('a', 'b', '*', '#'), dotted('a', 'b', 'c'), (template, segments) => {
      const source = template.map((each) => ({ '*': '\\w,', '#': '(\\w,)*' })[each] ?? `${each},`);
      const isMatch =
        /[*#]/.test(template.join()) &&
        new RegExp(`^${source.join('')}$`).test(`${segments.join()},`);
      const pattern = template.join('.');
      expect(new Wildcards([pattern]).match(segments.join('.'))).toBe(
        isMatch ? pattern : undefined,
      );
    }),
  ));
