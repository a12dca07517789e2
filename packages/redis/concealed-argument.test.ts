import { Command } from 'ioredis';
import { expect, test } from 'vitest';
import { conceal } from './concealed-argument.js';

const sent = (argument: any) =>
  Buffer.from(new Command('echo', [argument]).toWritable(null as any));

test.each([undefined, null, '', 'é', 7, 7n, true, Buffer.from([0, 255])])(
  'Redis gets the same bytes for %o, concealed or not',
  (argument: any) => expect(sent(conceal(argument))).toEqual(sent(argument)),
);
