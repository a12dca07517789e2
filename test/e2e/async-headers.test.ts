import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { WireClientOptions, WireContext } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate, until } from '../support/waiting.js';

const never = () => new Promise<never>(() => undefined);

async function start(options: WireClientOptions = {}) {
  const seen: unknown[] = [];
  const note = (data: unknown, context: WireContext) => (
    seen.push(data),
    context.getHeaders().get('token')
  );
  const started = await startHandlers(
    { note, left: (_, context) => context.deadline! - Date.now() },
    {},
    options,
  );
  return { ...started, seen };
}

test("they are made in the caller's context, from the data as it was when the call was made", async () => {
  const user = new AsyncLocalStorage<string>();
  const { client, seen } = await start({
    headers: () => sleep(5).then(() => ({ token: user.getStore() })),
  });
  const data = { count: 1 };
  const replies = ['a', 'b'].map((name) => user.run(name, () => client.call('note', data)));
  data.count++;
  expect(await Promise.all(replies)).toEqual(['a', 'b']);
  expect(seen).toEqual([{ count: 1 }, { count: 1 }]);
  expect(await client.call('note', 0, { headers: { token: 'own' } })).toBe('own');
});

test('their time counts against the deadline', async () => {
  const { client } = await start({ headers: () => sleep(300, {}) });
  expect(await client.call('left', 0, { timeoutMs: 10_000 })).toBeLessThan(9710);
  expect(await client.failure('note', 0, { timeoutMs: 20 })).toMatchObject({
    code: 'DEADLINE_EXCEEDED',
    outcome: 'not-run',
    message: expect.stringContaining('headers were not ready within 20 ms'),
  });
});

test('they are made once for all attempts', async () => {
  const { port, seen } = await start();
  const relay = await relayTo(port);
  let made = 0;
  const client = clientOf(relay.port, { retries: 2, headers: async () => ({ token: ++made }) });
  const resends = record('nestwire:retry');
  await client.connect();
  relay.once('reply', () => 'cut');
  expect(await client.call('note', 0)).toBe('1');
  expect([made, seen.length, resends.length]).toEqual([1, 1, 1]);
});

test('events keep their order, whether their headers are slow, ready, failed or overdue', async () => {
  const first = gate<{}>();
  const results = [
    first.opened,
    {},
    Promise.reject(new Error('No.')),
    never(),
    Promise.resolve({}),
  ];
  results[2] = (results[2] as Promise<{}>).catch((error) =>
    sleep(5).then(() => Promise.reject(error)),
  );
  const { client, seen } = await start({ headers: () => results.shift() ?? {} });
  const told = [0, 1, 2, 3, 4].map((index) =>
    client.tell('note', index, index === 3 ? { timeoutMs: 200 } : {}).then(
      () => 'taken',
      ({ outcome }) => outcome,
    ),
  );
  // A request does not wait for them.
  await client.call('note', 'request');
  first.open({});
  expect(await Promise.all(told)).toEqual(['taken', 'taken', 'not-run', 'not-run', 'taken']);
  await until(() => seen.length === 4);
  expect(seen).toEqual(['request', 0, 1, 4]);
});

test('a rejection is not-run, and its text stays out of the message', async () => {
  const cause = new Error('client_secret=hunter2');
  const { client, seen } = await start({ headers: () => Promise.reject(cause) });
  const error = await client.failure('note', 0);
  expect(error).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run', cause });
  expect([error.message.includes('hunter2'), seen]).toEqual([false, []]);
});

test('what they resolve to is checked', async () => {
  const { client } = await start({ headers: async () => new Map() as any });
  expect(await client.failure('note', 0)).toMatchObject({
    code: 'INVALID_ARGUMENT',
    outcome: 'not-run',
  });
});

test('a call that is cancelled, or whose client closes, meanwhile is never sent', async () => {
  const ready = gate<{}>();
  const { client, seen } = await start({ headers: () => ready.opened });
  const controller = new AbortController();
  const failures = [
    errorOf(client.call('note', 1, { signal: controller.signal })),
    errorOf(client.call('note', 2)),
  ];
  client.send('note', 3).subscribe().unsubscribe();
  controller.abort();
  await client.close();
  for (const failure of failures)
    expect(await failure).toMatchObject({ code: 'CANCELLED', outcome: 'not-run' });
  ready.open({});
  await client.call('note', 4);
  expect(seen).toEqual([4]);
});

test('close waits for an event whose headers are still being made', async () => {
  const { client, seen } = await start({ headers: () => sleep(30, {}) });
  client.emit('note', 1);
  await client.close();
  expect(await until(() => seen[0])).toBe(1);
});

test('an async dispatch hook is awaited, and what it changes is sent', async () => {
  const { client, seen } = await start({ headers: async () => ({ token: 'overridden' }) });
  client.setOnDispatchHook(async (packet: any) => {
    await sleep(5);
    if (packet.data.fails) throw new Error('No.');
    packet.metadata = { token: 'hooked' };
    packet.data.stamp = 1;
  });
  expect([await client.call('note', {}), seen]).toEqual(['hooked', [{ stamp: 1 }]]);
  expect(await client.failure('note', { fails: true })).toMatchObject({ outcome: 'not-run' });
});

test.each([async () => undefined, (packet: any) => sleep(1).then(() => packet.data)])(
  'behind an async hook, a reused object is sent as it was at each call',
  async (hook) => {
    const { client, seen } = await start();
    client.setOnDispatchHook(hook);
    const data = { cents: 0 };
    const headers = { token: '' };
    const replies = [10, 20].map((cents) =>
      client.call('note', Object.assign(data, { cents }), {
        headers: Object.assign(headers, { token: `${cents}` }),
      }),
    );
    expect([await Promise.all(replies), seen]).toEqual([
      ['10', '20'],
      [{ cents: 10 }, { cents: 20 }],
    ]);
  },
);
