// Events that wait for a provider to come up, while their sender's event loop is blocked for a time.
import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

const LIMIT_MS = 1000;

test('an event whose wait a stall has made longer keeps its place', async () => {
  const seen: unknown[] = [];
  const step = (index: unknown) => seen.push(index);
  const { port } = await startProvider({ controllers: [controllerOf({ step }, EventPattern)] });
  const relay = await relayTo(port);
  relay.tamper = () => 'cut';
  const client = clientOf(relay.port, { connectTimeoutMs: LIMIT_MS });
  const first = client.tell('step', 1);
  await until(() => relay.connections > 0);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LIMIT_MS + 100);
  const second = client.tell('step', 2);
  // The first one's alarm is overdue, and rings now.
  await sleep(1);
  relay.tamper = (chunk) => chunk;
  await Promise.all([first, second]);
  await until(() => seen.length === 2);
  expect(seen).toEqual([1, 2]);
});
