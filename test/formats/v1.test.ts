// Bytes and records of format version 1. Every later release must pass these with the fixtures as
// they are.
import { createServer } from 'node:net';
import { TokenService } from 'nestwire/auth';
import { LeasedSnowflake, RedisRegistry } from 'nestwire/redis';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { readBalancer } from '../../packages/core/index.js';
import { clientOf, startProbe } from '../support/apps.js';
import { record } from '../support/channels.js';
import { listen } from '../support/ports.js';
import { RawPeer, request, Type } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { until } from '../support/waiting.js';
import { loadRedis } from './load-redis.js';
import { Billing, PAYLOAD, startBilling } from './v1-app.js';
import frames from './v1-frames.json' with { type: 'json' };
import stored from './v1-redis.json' with { type: 'json' };

const redis = await RedisServer.start();
afterAll(() => redis.close());
await loadRedis(redis.admin, stored);

const bytes = (hex: string) => Buffer.from(hex, 'hex');

test("today's server answers a version 1 client with the same bytes", async () => {
  const peer = await RawPeer.connect((await startProbe()).port);
  peer.write(bytes(frames.client[0]));
  await peer.next(Type.welcome | 0x80);
  let received = '';
  peer.socket.on('data', (chunk) => (received += chunk.toString('hex')));
  for (let step = 1; step < frames.client.length; step++) {
    received = '';
    peer.write(bytes(frames.client[step]));
    expect(await until(() => received.length >= frames.server[step].length && received)).toBe(
      frames.server[step],
    );
  }
});

test("today's client talks to a version 1 server with the same bytes", async () => {
  const received: string[] = [];
  const server = createServer((socket) => {
    socket
      .on('error', () => undefined)
      .on('data', (chunk) =>
        socket.write(bytes(frames.server[received.push(chunk.toString('hex')) - 1])),
      );
  });
  onTestFinished(() => void server.close());
  const client = clientOf(await listen(server), { checksum: true, timeoutMs: Infinity });
  expect(await client.call('echo', PAYLOAD, { headers: { tenant: 'ż' } })).toEqual(PAYLOAD);
  expect(await client.collect('range', 2)).toEqual([0, 1]);
  expect(await client.failure('fail', { statusCode: 404, message: 'Gone' })).toMatchObject({
    code: 'NOT_FOUND',
    message: 'Gone',
    outcome: 'ran',
  });
  expect(await client.call('echo', { plain: [64, -1] })).toEqual({ plain: [64, -1] });
  await client.tell('note', 'x');
  expect(received.slice(1)).toEqual(frames.client.slice(1));
});

test('idempotency records are found and replayed', async () => {
  const { app, port } = await startBilling(redis.connect());
  const ended = record('nestwire:server:end');
  const [client, peer, key] = [clientOf(port), await RawPeer.open(port), { idempotencyKey: 'key' }];
  expect(await client.call('charge', PAYLOAD, key)).toEqual({
    run: 1,
    at: new Date(1000),
    cents: 5n,
  });
  expect(await client.failure('decline', PAYLOAD, key)).toMatchObject({
    statusCode: 402,
    message: 'Declined 2',
  });
  await client.tell('paid', PAYLOAD, key);
  peer.write(request(1, 'count', 'x', { retry: { callId: 9, storeId: peer.storeId } }));
  expect(await peer.answer()).toMatchObject({ value: 4 });
  await until(() => ended.length === 4);
  expect(app.get(Billing).runs).toBe(0);
});

test('a session refreshes, a provider is listed, and a worker id stays taken', async () => {
  const { app } = await startBilling(redis.connect());
  const { accessToken } = await app.get(TokenService).refresh(stored.refreshToken);
  expect(JSON.parse(Buffer.from(accessToken.split('.')[1], 'base64url').toString())).toMatchObject({
    sub: 'user',
    roles: ['customer'],
  });
  expect(await new RedisRegistry(redis.connect()).list()).toEqual([
    { name: 'billing', group: 'eu', version: '1', host: '127.0.0.1', port: 3000, weight: 2 },
  ]);

  const [lease] = Object.values(stored.hashes['nestwire:workers']);
  await redis.admin.hset(
    'nestwire:workers',
    Object.fromEntries(Array.from({ length: 1023 }, (_, id) => [id, lease])),
  );
  await redis.admin.hdel('nestwire:workers', '1023');
  const ids = await LeasedSnowflake.acquire(redis.connect());
  expect(ids.workerId).toBe(1023);
  await ids.release();
});

test('hash keys go where version 1 sends them', () => {
  const providers = [1, 2, 3, 4].map((last) => ({
    address: `10.0.0.${last}:3000`,
    weight: 1,
    load: 0,
  }));
  const balancer = readBalancer('consistent-hash');
  const picks = Array.from({ length: 20 }, (_, key) =>
    providers.indexOf(balancer.pick(providers, { pattern: 'p', hashKey: `key ${key}` })),
  );
  expect(picks.join('')).toMatchInlineSnapshot(`"31122332222001000133"`);
});
