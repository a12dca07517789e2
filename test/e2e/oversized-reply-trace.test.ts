import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';

test('a reply that is too large ends its call as a failure on the provider too', async () => {
  const { client } = await startHandlers(
    { report: (length: number) => 'x'.repeat(length) },
    { maxMessageBytes: 65_536 },
  );
  const ends = record('nestwire:server:end');
  const failure = { code: 'RESOURCE_EXHAUSTED', outcome: 'ran' };
  expect(await client.failure('report', 100_000)).toMatchObject(failure);
  expect(await client.call('report', 1)).toBe('x');
  expect(ends.map(({ error }) => error)).toEqual([failure, undefined]);
});
