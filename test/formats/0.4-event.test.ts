// What release 0.4 added for confirmed events: their frames, and a verdict in each handler's record. Every
// later release must pass these with the fixtures as they are.
import { afterAll, beforeEach, expect, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { HANDLED } from '../support/confirmed.js';
import { RedisServer } from '../support/redis-server.js';
import { errorOf } from '../support/waiting.js';
import olderFrames from './0.2-frames.json' with { type: 'json' };
import { EVENTS, KEY, ORDER, startDepot } from './0.3-event-app.js';
import frames from './0.4-frames.json' with { type: 'json' };
import stored from './0.4-redis.json' with { type: 'json' };
import { loadRedis } from './load-redis.js';
import { bytes, clientOfRecording, expectSameAnswers, openRecorded } from './recording.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());
beforeEach(async () => {
  await redis.admin.flushall();
});

const ignore = () => undefined;

test("today's server answers a 0.4 client with the same bytes, from 0.4's records", async () => {
  await loadRedis(redis.admin, stored);
  const { port, runs } = await startDepot(redis.connect());
  const { peer, welcome } = await openRecorded(port, frames.handshake.client);
  expect(welcome.features).toContain('confirm');
  await expectSameAnswers(peer, frames.steps);
  // Those of the two steps with a new key.
  expect(runs).toEqual(['pack', 'reserve']);
});

test("today's client sends a 0.4 server the same bytes, and reads its verdicts", async () => {
  const { handshake, steps } = frames;
  const { client, received } = await clientOfRecording([handshake, ...steps], HANDLED);
  for (const step of steps) {
    const verdict = await client.tell(step.pattern, ORDER, { idempotencyKey: step.key }).then(
      () => 'handled',
      ({ statusCode, outcome }) => `${statusCode} ${outcome}`,
    );
    expect(verdict, step.name).toBe(step.verdict);
    expect(received.at(-1), step.name).toBe(step.client);
  }
});

test("today's client sends no confirmed event after an older server's WELCOME", async () => {
  const { client, received } = await clientOfRecording([olderFrames.handshake], HANDLED);
  const error = await errorOf(client.tell('packed', ORDER));
  expect(error).toMatchObject({ code: 'UNIMPLEMENTED', outcome: 'not-run' });
  expect(received).toHaveLength(1);
});

test("a send is given the verdicts in 0.4's records", async () => {
  await loadRedis(redis.admin, stored);
  const { port, runs } = await startDepot(redis.connect());
  const client = clientOf(port);
  expect(await client.call('packed', ORDER, KEY)).toBeUndefined();
  const error = await client.failure('ordered', ORDER, KEY);
  expect(error).toMatchObject({ statusCode: 409, message: 'Out of stock' });
  expect((await client.failure('paid', ORDER, KEY)).statusCode).toBe(409);
  expect(runs).toEqual([]);
});

test("new records are as 0.4's, so that it can read them in a rolling deploy", async () => {
  const client = clientOf((await startDepot(redis.connect())).port, HANDLED);
  for (const event of EVENTS) await client.tell(event, ORDER, KEY).catch(ignore);
  for (const [key, { v, state, fingerprint, outcome }] of Object.entries(stored.hashes)) {
    expect(await redis.admin.hgetall(key)).toMatchObject({ v, state, fingerprint });
    expect(await redis.admin.hgetBuffer(key, 'outcome')).toEqual(bytes(outcome));
  }
});
