import { Logger } from '@nestjs/common';
import { describe, expect, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { echo, failing, start } from '../support/intercepted.js';
import { breaker, logging, timeouts } from '../support/interceptor-recipes.js';
import { until } from '../support/waiting.js';

describe('the recipe', () => {
  test("for logging names the provider and the error, and none of the handler's text", async () => {
    const { client, address } = await start({ echo, missing: failing(404) }, [logging]);
    const lines: string[] = [];
    const keep = (line: string) => lines.push(line.replace(/\d+ ms/, 'N ms'));
    Logger.overrideLogger({ log: keep, warn: keep, error: keep });
    await client.call('echo');
    await client.failure('missing');
    expect(lines).toEqual([
      `echo was answered by ${address} in N ms`,
      'missing failed in N ms with NOT_FOUND, ran',
    ]);
  });

  test("for timeouts may shorten or lengthen the client's, and yields to the caller's", async () => {
    const limits = timeouts(new Map(Object.entries({ quick: 10_000, slow: 90_000 })));
    const tens = (_: unknown, { deadline }: any) => Math.round((deadline - Date.now()) / 10_000);
    const { client } = await start({ quick: tens, slow: tens, other: tens }, [limits]);
    const calls = ['quick', 'slow', 'other'].map((pattern) => client.call(pattern));
    calls.push(client.call('slow', 0, { timeoutMs: 50_000 }));
    expect(await Promise.all(calls)).toEqual([1, 9, 3, 5]);
  });

  test('for a circuit breaker opens on outages alone, sends nothing, and closes again', async () => {
    const provider = { status: 404, runs: 0 };
    const work = () => (provider.runs++, provider.status ? failing(provider.status)() : 'healed');
    const { client, port } = await start({ work }, [breaker(60_000)]);
    const quick = clientOf(port, { interceptors: [breaker(10)] });
    for (let count = 0; count < 6; count++) await client.failure('work');
    provider.status = 500;
    for (let count = 0; count < 5; count++)
      await Promise.all([client.failure('work'), quick.failure('work')]);
    expect(await client.failure('work')).toMatchObject({ statusCode: 503, outcome: 'not-run' });
    expect(provider.runs).toBe(16);
    provider.status = 0;
    expect(await until(() => quick.call('work').catch(() => undefined))).toBe('healed');
  });
});
