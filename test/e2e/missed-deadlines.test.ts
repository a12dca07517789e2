import { once } from 'node:events';
import { Idempotent, Repeatable, type ClientInterceptor, type WireContext } from 'nestwire';
import { NEVER } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { frame, RawPeer, relayTo, request, Type, u32 } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const passOn: ClientInterceptor = (call, next) => next(call);

async function startSlow() {
  const signals: AbortSignal[] = [];
  const slow = (_: unknown, { signal }: WireContext) => {
    signals.push(signal);
    return NEVER;
  };
  const reasons = async (count: number) => {
    await until(() => signals.filter(({ aborted }) => aborted).length === count);
    return signals.map(({ reason }) => reason.code);
  };
  return { ...(await startHandlers({ slow: [Repeatable(), slow] })), signals, reasons };
}

/** Gives each request a minute on its provider, so that the caller's CANCEL always comes first, as on a slow link. */
async function clientAheadOf(port: number, interceptors: ClientInterceptor[] = []) {
  const link = await relayTo(port);
  link.tamper = (chunk, direction) => {
    if (direction === 'request' && chunk[2] === Type.request) chunk.writeUInt32BE(60_000, 12);
    return chunk;
  };
  const client = clientOf(link.port, { interceptors });
  await client.connect();
  return client;
}

test.each([
  ['timeoutMs', { timeoutMs: 300 }, 1, []],
  ['timeoutMs behind an interceptor', { timeoutMs: 300 }, 1, [passOn]],
  ['the last attemptTimeoutMs', { attemptTimeoutMs: 200, retries: 1 }, 2, []],
])('a call that misses %s ends so on its provider', async (_, options, attempts, interceptors) => {
  const { port, reasons } = await startSlow();
  const client = await clientAheadOf(port, interceptors);
  const ends = record('nestwire:server:end');
  expect((await client.failure('slow', null, options)).code).toBe('DEADLINE_EXCEEDED');
  const expected = Array(attempts).fill('DEADLINE_EXCEEDED');
  expect(await reasons(attempts)).toEqual(expected);
  await until(() => ends.length === attempts);
  expect(ends.map(({ error }) => error?.code)).toEqual(expected);
});

test.each([
  ['DEADLINE_EXCEEDED', 'deadline', []],
  ['DEADLINE_EXCEEDED', 'deadline', [passOn]],
  ['CANCELLED', '', []],
  ['CANCELLED', 'a reason of a later release', []],
])(
  'a handler and the call that it makes both end as %s for "%s"',
  async (code, reason, interceptors) => {
    const last = await startSlow();
    const client = clientOf(last.port, { interceptors });
    const middle = await startHandlers({ pass: () => client.send('slow', null) });
    const ends = record('nestwire:server:end');
    const peer = await RawPeer.open(middle.port);
    peer.write(request(1, 'pass', null, { timeoutMs: 20_000 }));
    await until(() => last.signals.length);
    peer.write(frame(Type.cancel, Buffer.concat([u32(1), Buffer.from(reason)])));
    await until(() => ends.length === 2);
    expect(ends.map(({ error }) => error?.code)).toEqual([code, code]);
  },
);

test('a real cancel stays CANCELLED, also for an attempt that had timed out', async () => {
  const { client, signals, reasons } = await startSlow();
  const caller = new AbortController();
  const options = { signal: caller.signal, attemptTimeoutMs: 100, retries: 9 };
  const failure = client.failure('slow', null, options);
  await until(() => signals.length >= 2);
  caller.abort();
  await failure;
  await client.ping();
  expect(new Set(await reasons(signals.length))).toEqual(new Set(['CANCELLED']));
});

test("a key keeps a result that comes after its caller's deadline", async () => {
  const finish = gate();
  let runs = 0;
  const pay = async (_: unknown, { signal }: WireContext) => {
    runs++;
    await Promise.all([once(signal, 'abort'), finish.opened]);
    return signal.reason.code;
  };
  const client = await clientAheadOf((await startHandlers({ pay: [Idempotent(), pay] })).port);
  await client.failure('pay', 1, { idempotencyKey: 'k', timeoutMs: 300 });
  finish.open();
  const repeated = await client.call('pay', 1, { idempotencyKey: 'k' });
  expect([repeated, runs]).toEqual(['DEADLINE_EXCEEDED', 1]);
});
