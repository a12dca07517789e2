// The records that release 0.3.0 kept for an event's handlers, which look the same whether those succeeded
// or failed. Every later release must pass these with the fixture as it is.
import { afterAll, expect, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { record } from '../support/channels.js';
import { HANDLED } from '../support/confirmed.js';
import { RedisServer } from '../support/redis-server.js';
import { errorOf, until } from '../support/waiting.js';
import { EVENTS, KEY, ORDER, startDepot } from './0.3-event-app.js';
import stored from './0.3-event-redis.json' with { type: 'json' };
import { loadRedis } from './load-redis.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());
await loadRedis(redis.admin, stored);

test.each(EVENTS)("0.3's record of %s confirms nothing, and is not run again", async (event) => {
  const { port, runs } = await startDepot(redis.connect());
  const client = clientOf(port);
  for (const retries of [0, 2]) {
    const error = await errorOf(client.tell(event, ORDER, { ...KEY, ...HANDLED, retries }));
    expect(error).toMatchObject({ code: 'DATA_LOSS', outcome: 'ran' });
  }
  expect(runs).toEqual([]);
});

test.each(EVENTS)("a plain emit of %s is taken, and skipped for 0.3's record", async (event) => {
  const ends = record('nestwire:server:end');
  const { port, runs } = await startDepot(redis.connect());
  await clientOf(port).tell(event, ORDER, KEY);
  expect((await until(() => ends.at(0))).error).toBeUndefined();
  expect(runs).toEqual([]);
});

test.each(EVENTS)("a send of %s is answered as a success from 0.3's record", async (event) => {
  const { port, runs } = await startDepot(redis.connect());
  await expect(clientOf(port).collect(event, ORDER, KEY)).resolves.toHaveLength(1);
  expect(runs).toEqual([]);
});
