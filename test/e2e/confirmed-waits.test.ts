// Confirmed events whose handlers are still waiting to start at the deadline, or at a shutdown.
import { Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { MemorySessionStore, WireAuthModule } from 'nestwire/auth';
import { concat, finalize, NEVER, of, retry } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { clientOf, startProvider } from '../support/apps.js';
import {
  around,
  confirm,
  type HandlerSpec,
  handlersOfPaid,
  outOfStock,
  startPaid,
} from '../support/confirmed.js';
import { heldWork } from '../support/held-work.js';
import { Timeout } from '../support/interceptors.js';
import { NEST_MAJOR } from '../support/nest.js';
import { relayTo } from '../support/raw-peer.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const runningIn = (server: any): number => server.dispatcher.admission.running.length;

test('a repeat that waits for its key inside an interceptor is dropped at the deadline', async () => {
  const work = heldWork();
  const { client, server } = await startPaid([
    [around((values) => values), Idempotent(), work.handler],
  ]);
  // A key with a token and no user is claimed only at the decorator's position.
  const options = { ...key, headers: { authorization: 'Bearer unread' } };
  const first = confirm(client, options);
  await work.whenStarted(0);
  expect(await confirm(client, { ...options, timeoutMs: 50 })).toBe('504 unknown');
  await client.ping();
  await until(() => runningIn(server) === 1);
  work.endAll();
  expect([await first, work.started]).toEqual(['handled', [0]]);
});

test('handlers that share a wait for the session store are dropped at the deadline', async () => {
  const sessions = new MemorySessionStore();
  vi.spyOn(sessions, 'touch').mockRejectedValue(new Error('down'));
  const { port, server } = await startProvider({
    imports: [WireAuthModule.forRoot({ secret: SECRET, sessions })],
    controllers: handlersOfPaid([() => 1, () => 2]),
  });
  const client = clientOf(port, { headers: { authorization: tokenFor('ann', { sid: 's' }) } });
  await client.connect();
  expect(await confirm(client, { timeoutMs: 50 })).toBe('504 unknown');
  await client.ping();
  await until(() => runningIn(server) === 0);
});

test("a sibling's wait does not abort a method that works on after a timeout", async () => {
  const [slow, limited] = [heldWork(), heldWork()];
  const signals: AbortSignal[] = [];
  const working = (data: unknown, context: any) => {
    signals.push(context.signal);
    return slow.handler(data);
  };
  const { client, server } = await startPaid([
    [Timeout(1), working],
    [MaxConcurrentCalls(1), limited.handler],
  ]);
  await client.tell('paid', 'first');
  expect(await confirm(client, { timeoutMs: 100 })).toBe('504 unknown');
  await until(() => (server as any).dispatcher.admission.running[1].isOverdue);
  expect(signals.map(({ aborted }) => aborted)).toEqual([false, false]);
});

test.skipIf(NEST_MAJOR < 12)("a sibling's wait does not stop a hook's second try", async () => {
  const limited = heldWork();
  const stopped = vi.fn<() => void>();
  let tries = 0;
  const flaky = (data: unknown) => {
    if (data === 'first') return 'done';
    return ++tries === 1 ? outOfStock() : NEVER.pipe(finalize(stopped));
  };
  const setUp = (app: any) =>
    app.registerPreRequestHook((_host: any, next: any) => next().pipe(retry(1)));
  const { client, server } = await startPaid([flaky, [MaxConcurrentCalls(1), limited.handler]], {
    setUp,
  });
  await client.tell('paid', 'first');
  const told = confirm(client, { timeoutMs: 100 });
  const event = () => (server as any).dispatcher.admission.running[1];
  expect(await told).toBe('504 unknown');
  await client.ping();
  await until(() => event()?.isOverdue ?? true);
  expect(stopped).not.toHaveBeenCalled();
});

test.skipIf(NEST_MAJOR < 12)("a sibling's wait does not cut a hook's commit off", async () => {
  const limited = heldWork();
  const commit = Promise.withResolvers<void>();
  const setUp = (app: any) =>
    app.registerPreRequestHook((host: any, next: any) =>
      host.getClass().name === 'Handler0' ? concat(next(), commit.promise) : next(),
    );
  const specs: HandlerSpec[] = [
    [Idempotent(), () => of('done')],
    [Idempotent(), MaxConcurrentCalls(1), limited.handler],
  ];
  const { client, server } = await startPaid(specs, { setUp });
  await client.tell('paid', 'first');
  expect(await confirm(client, { ...key, timeoutMs: 100 })).toBe('504 unknown');
  await client.ping();
  await until(() => (server as any).dispatcher.admission.running[1]?.isOverdue ?? true);
  commit.resolve();
  await until(() => runningIn(server) === 1);
  limited.endAll();
  expect(await confirm(client, key)).toBe('handled');
});

test('an event whose handlers all wait for their keys is handed back, and its resend is confirmed', async () => {
  const work = heldWork();
  const server = { idempotencyStore: new MemoryIdempotencyStore() };
  const start = () =>
    startPaid(
      [0, 1].map((): HandlerSpec => [Idempotent(), work.handler]),
      { server },
    );
  const [closing, staying] = [await start(), await start()];
  await staying.client.tell('paid', 0, key);
  const relay = await relayTo(closing.port);
  const client = clientOf(relay.port, { retries: 2, connectTimeoutMs: 10_000 });
  const told = confirm(client, key);
  await until(() => runningIn(closing.server) === 1);
  relay.targetPort = staying.port;
  await closing.app.close();
  await until(() => runningIn(closing.server) === 0);
  work.endAll();
  expect([await told, work.started]).toEqual(['handled', [0, 0]]);
});
