import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { freePort } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate, until } from '../support/waiting.js';

const LIMIT_MS = 700;

/** A provider that refuses every event until `makeRoom` is called. */
async function startFull() {
  const [isFull, room] = [gate(), gate()];
  const seen: number[] = [];
  const job = () => {
    isFull.open();
    return room.opened;
  };
  const controllers = [
    controllerOf({ job }),
    controllerOf({ paid: (id) => seen.push(id) }, EventPattern),
  ];
  const { port } = await startProvider({ controllers }, { maxConcurrentCalls: 1 });
  const caller = clientOf(port);
  caller.call('job').catch(() => undefined);
  await isFull.opened;
  return { port, seen, makeRoom: room.open };
}

test('events that have long waited for room still wait for a connection when the link is cut', async () => {
  const provider = await startFull();
  const link = await relayTo(provider.port);
  const client = clientOf(link.port, { connectTimeoutMs: LIMIT_MS, busyWaitMs: 60_000 });
  const refusals = record('nestwire:refusal');
  const oldest = errorOf(client.tell('paid', 1));
  const rest = Promise.all([2, 3].map((id) => client.tell('paid', id)));
  await until(() => refusals.length > 3);
  await sleep(LIMIT_MS);

  link.once('request', () => 'cut');
  expect(await oldest).toMatchObject({ outcome: 'unknown' });
  provider.makeRoom();

  await rest;
  await until(() => provider.seen.length === 2);
  expect(provider.seen).toEqual([2, 3]);
});

test('the time for which held events had no connection does not come out of busyWaitMs', async () => {
  const provider = await startFull();
  const link = await relayTo(provider.port);
  const client = clientOf(link.port, { connectTimeoutMs: 60_000, busyWaitMs: LIMIT_MS });
  const refusals = record('nestwire:refusal');
  const oldest = errorOf(client.tell('paid', 1));
  await until(() => refusals.length > 1);
  const rest = Promise.all([2, 3].map((id) => client.tell('paid', id)));

  link.targetPort = await freePort();
  link.once('request', () => 'cut');
  await oldest;
  await sleep(LIMIT_MS);
  const refusalsBefore = refusals.length;
  link.targetPort = provider.port;
  await until(() => refusals.length > refusalsBefore);
  provider.makeRoom();

  await rest;
  await until(() => provider.seen.length === 2);
  expect(provider.seen).toEqual([2, 3]);
});

test('a connected provider that cannot confirm events does not shorten their wait for one that can', async () => {
  const link = await relayTo((await startFull()).port);
  const [next, old] = [await startFull(), await relayTo((await startFull()).port)];
  old.tamper = (chunk) =>
    Buffer.from(chunk.toString('latin1').replace('"confirm"', '"another"'), 'latin1');
  const addresses = [link.address, old.address];
  const client = clientOf(undefined, { addresses, connectTimeoutMs: LIMIT_MS, busyWaitMs: 60_000 });
  await client.ping();
  const confirm = (id: number) => client.tell('paid', id, { confirm: 'handled' });
  const refusals = record('nestwire:refusal');
  const oldest = errorOf(confirm(1));
  await until(() => refusals.length > 1);
  const rest = Promise.all([2, 3].map(confirm));
  await sleep(LIMIT_MS);

  next.makeRoom();
  link.targetPort = next.port;
  link.once('request', () => 'cut');
  await oldest;

  await rest;
  expect(next.seen).toEqual([2, 3]);
});

test('held events fail together at a full provider whose link keeps being cut', async () => {
  const link = await relayTo((await startFull()).port);
  const client = clientOf(link.port, {
    connectTimeoutMs: 60_000,
    busyWaitMs: 300,
    timeoutMs: 15_000,
  });
  await client.connect();
  const refusals = record('nestwire:refusal');
  const failures = [errorOf(client.tell('paid', 0))];
  await until(() => refusals.length > 1);
  for (let id = 1; id < 300; id++) failures.push(errorOf(client.tell('paid', id)));

  const cuts = setInterval(() => link.cut(), 150);
  onTestFinished(() => clearInterval(cuts));

  const codes = (await Promise.all(failures)).map(({ code }) => code);
  expect(codes).toContain('RESOURCE_EXHAUSTED');
  expect(codes).not.toContain('DEADLINE_EXCEEDED');
});

test("a slow refusal on a new link does not come out of held events' wait for a connection", async () => {
  const provider = await startFull();
  const link = await relayTo(provider.port);
  const client = clientOf(link.port, { connectTimeoutMs: LIMIT_MS, busyWaitMs: 60_000 });
  const refusals = record('nestwire:refusal');
  const lost = [errorOf(client.tell('paid', 1))];
  await until(() => refusals.length > 1);
  lost.push(errorOf(client.tell('paid', 2)));
  const last = client.tell('paid', 3);

  link.once('request', () => 'cut');
  await lost[0];
  link.tamper = (chunk) => {
    if (!chunk.includes('paid')) return chunk;
    link.once('request', () => 'cut');
    return sleep(LIMIT_MS, chunk);
  };
  await lost[1];
  provider.makeRoom();

  await last;
  await until(() => provider.seen.length === 1);
  expect(provider.seen).toEqual([3]);
});

test("the time that a lost event spent on a silent link does not come out of the next one's busyWaitMs", async () => {
  const provider = await startFull();
  const [link, other] = [await relayTo(provider.port), await relayTo(provider.port)];
  const addresses = [link.address, other.address];
  const client = clientOf(undefined, { addresses, busyWaitMs: LIMIT_MS });
  await client.ping();
  const refusals = record('nestwire:refusal');
  const oldest = errorOf(client.tell('paid', 1));
  await until(() => refusals.length > 2);
  const next = client.tell('paid', 2);

  link.once('request', () => sleep(LIMIT_MS, 'cut' as const));
  expect(await oldest).toMatchObject({ outcome: 'unknown' });
  const refusalsBefore = refusals.length;
  await Promise.race([next, until(() => refusals.length > refusalsBefore + 2)]);
  provider.makeRoom();

  await next;
  await until(() => provider.seen.length === 1);
  expect(provider.seen).toEqual([2]);
});
