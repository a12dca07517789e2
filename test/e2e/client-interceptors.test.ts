import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type ClientInterceptor, Idempotent, WireClient, WireError } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { firstValueFrom } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { heldWork } from '../support/held-work.js';
import { echo, failing, type Handlers, start } from '../support/intercepted.js';
import { logging, refreshing } from '../support/interceptor-recipes.js';
import { relayTo } from '../support/raw-peer.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf, gate, until } from '../support/waiting.js';

const waitingFor =
  (opened: Promise<unknown>): ClientInterceptor =>
  async (call, next) => {
    await opened;
    return next(call);
  };
const forEver = waitingFor(new Promise(() => undefined));
const repeating =
  (change: object = {}): ClientInterceptor =>
  (call, next) =>
    next(call).catch(() => next({ ...call, ...change }));

async function startGuarded(handlers: Handlers) {
  const imports = [WireAuthModule.forRoot({ secret: SECRET })];
  return (await startProvider({ imports, controllers: [controllerOf(handlers)] })).port;
}
const expiredToken = () => tokenFor('ann', { exp: 1 });

test('they wrap each way to call once, the first outermost, and end before the caller goes on', async () => {
  const seen: string[] = [];
  const named = (name: string): ClientInterceptor => {
    return async (call, next) => {
      seen.push(`${name} ${call.kind}`);
      const response = await next(call);
      seen.push(`${name} ${response.address}`);
      return response;
    };
  };
  const { client, address } = await start({ echo }, [named('outer'), named('inner')]);
  const ways = {
    send: () => client.call('echo'),
    stream: () => Array.fromAsync(client.stream('echo', 0)),
    emit: () => client.tell('echo'),
    confirm: () => client.tell('echo', 0, { confirm: 'handled' }),
    broadcast: () => firstValueFrom(client.broadcast('echo', 0)),
  };
  for (const [name, way] of Object.entries(ways)) {
    await way();
    const kind = name === 'send' || name === 'stream' ? 'request' : 'event';
    const expected = [`outer ${kind}`, `inner ${kind}`, `inner ${address}`, `outer ${address}`];
    expect(seen.splice(0)).toEqual(expected);
  }
});

test('they stand around all of the attempts of a call', async () => {
  let runs = 0;
  const counting: ClientInterceptor = (call, next) => (runs++, next(call));
  const relay = await relayTo((await startHandlers({ echo })).port);
  const client = clientOf(relay.port, { retries: 1, interceptors: [counting] });
  await client.connect();
  relay.once('reply', () => 'cut');
  expect([await client.call('echo', 1), runs, relay.connections]).toEqual([{ data: 1 }, 1, 2]);
});

test('one that waits after its next holds up no value, and its error is only logged', async () => {
  const { open, opened } = gate();
  const slow: ClientInterceptor = async (call, next) => {
    await next(call);
    await opened;
    throw new Error('Too late');
  };
  const { client } = await start({ echo }, [slow]);
  expect(await client.call('echo', 1)).toEqual({ data: 1 });
  open();
  await until(() => logs.join().includes('Too late'));
});

test('a stream keeps its pacing, and leaving it cancels the call', async () => {
  const made = { values: 0, isClosed: false };
  async function* pages() {
    try {
      for (; made.values < 10_000; made.values++) yield Buffer.alloc(64 * 1024);
    } finally {
      made.isClosed = true;
    }
  }
  const { client } = await start({ pages }, [waitingFor(nextTurn())]);
  let read = 0;
  for await (const _ of client.stream('pages', 0)) {
    await client.ping();
    if (++read === 40) break;
  }
  await until(() => made.isClosed);
  expect(made.values).toBeLessThan(400);
});

describe('what a call sends', () => {
  test.each<[string, ClientInterceptor]>([
    ['passes it on', (call, next) => next(call)],
    ['copies it', (call, next) => next({ ...call, data: { ...call.data } })],
  ])('is captured at its start, if an interceptor %s later', async (_, passing) => {
    const { open, opened } = gate();
    const shared = { tenant: 'eu' };
    const { client } = await start({ echo }, [waitingFor(opened), passing], {
      headers: () => shared,
    });
    const [data, headers] = [{ at: new Date(0) }, { Own: 'first' }];
    const reply = client.call('echo', data, { headers });
    [data.at, headers.Own, shared.tenant] = [new Date(1), 'second', 'us'];
    open();
    expect(await reply).toEqual({ data: { at: new Date(0) }, own: 'first', tenant: 'eu' });
  });

  test("can be changed in place, without changing the caller's object", async () => {
    const stamping: ClientInterceptor = (call, next) => ((call.data.stamp = 1), next(call));
    const { client } = await start({ echo }, [stamping]);
    const data = {};
    expect([await client.call('echo', data), data]).toEqual([{ data: { stamp: 1 } }, {}]);
  });

  test('can go to another pattern, and a dispatch hook still sees it', async () => {
    const renaming: ClientInterceptor = (call, next) =>
      next(call.pattern === '{"cmd":"old"}' ? { ...call, pattern: 'echo' } : call);
    const { client } = await start({ echo }, [renaming]);
    client.setOnDispatchHook((packet: any) => (packet.metadata = { saw: packet.data }));
    expect(await client.call({ cmd: 'old' }, 'a')).toEqual({ data: 'a', saw: 'a' });
    expect(await client.call('echo', 'b')).toEqual({ data: 'b', saw: 'b' });
  });

  test("is read in its own caller's async context, behind an interceptor that queues calls", async () => {
    const users = new AsyncLocalStorage<string>();
    const waiting: (() => void)[] = [];
    const queue: ClientInterceptor = (call, next) =>
      new Promise((resolve) => waiting.push(() => resolve(next(call))));
    const reading: ClientInterceptor = (call, next) =>
      next({ ...call, headers: { user: users.getStore() } });
    const { client } = await start({ echo }, [queue, reading]);
    const replies = ['ann', 'bob'].map((user) => users.run(user, () => client.call('echo')));
    users.run('eve', () => waiting.forEach((send) => send()));
    expect((await Promise.all(replies)).map(({ user }) => user)).toEqual(['ann', 'bob']);
  });

  test('has the token and the deadline of a request that has been answered meanwhile', async () => {
    const { open, opened } = gate();
    const inner = (_: unknown, context: any) => [context.getMetadata(), context.deadline];
    const options = { forwardAuthorization: true };
    const { client: hop } = await start({ inner }, [waitingFor(opened)], options);
    let left: Promise<any> | undefined;
    const { client } = await startHandlers({ outer: () => void (left = hop.call('inner')) });
    await client.call('outer', 0, { headers: { authorization: 'Bearer ann' }, timeoutMs: 20_000 });
    open();
    const [headers, deadline] = await left!;
    expect([headers, deadline <= Date.now() + 20_010]).toEqual([
      { authorization: 'Bearer ann' },
      true,
    ]);
  });
});

describe('a second next', () => {
  const fresh = refreshing(async () => tokenFor('billing'));
  const whoami = (_: unknown, context: any) => context.user.sub;

  test('sends a new token, and the caller hears of one response', async () => {
    const options = { headers: { authorization: expiredToken() }, interceptors: [fresh] };
    const client = clientOf(await startGuarded({ whoami }), options);
    const responses: unknown[] = [];
    const onResponse = (response: unknown) => responses.push(response);
    expect([await client.call('whoami', 0, { onResponse }), responses.length]).toEqual([
      'billing',
      1,
    ]);
  });

  test('never replaces a forwarded token', async () => {
    const options = { forwardAuthorization: true, interceptors: [fresh] };
    const hop = clientOf(await startGuarded({ whoami }), options);
    const { client } = await startHandlers({ outer: () => hop.call('whoami') });
    const headers = { authorization: expiredToken() };
    expect(await client.failure('outer', 0, { headers })).toMatchObject({ statusCode: 401 });
    expect(await client.call('outer')).toBe('billing');
  });

  test("asks the client's headers function again", async () => {
    const tokens = [expiredToken(), tokenFor('billing')];
    const options = {
      headers: () => ({ authorization: tokens.shift() }),
      interceptors: [repeating()],
    };
    expect(await clientOf(await startGuarded({ whoami }), options).call('whoami')).toBe('billing');
  });

  test('sends an input that has not been read, and no other', async () => {
    const port = await startGuarded({
      all: (_, { input }) => Array.fromAsync(input),
      half: async (_, { input }) => {
        for await (const _each of input) failing(503)();
      },
    });
    const options = { headers: { authorization: expiredToken() }, interceptors: [fresh] };
    const input = Readable.from(['a', 'b']);
    expect(await clientOf(port, options).call('all', 0, { input })).toEqual(['a', 'b']);
    const signedIn = { headers: { authorization: tokenFor('ann') }, interceptors: [repeating()] };
    expect(
      await clientOf(port, signedIn).failure('half', 0, { input: Readable.from(['a', 'b']) }),
    ).toMatchObject({
      statusCode: 503,
      message: expect.stringContaining('input has been read'),
    });
  });

  test('is refused while the first is pending, and after it has resolved', async () => {
    const work = heldWork();
    const refusals: string[] = [];
    const twice: ClientInterceptor = async (call, next) => {
      const first = next(call);
      refusals.push((await errorOf(next(call))).outcome);
      work.endAll();
      await first;
      refusals.push((await errorOf(next(call))).outcome);
      return first;
    };
    const { client } = await start({ work: work.handler }, [twice]);
    await client.call('work', 1);
    await until(() => refusals.length === 2);
    expect([refusals, work.started]).toEqual([['unknown', 'ran'], [1]]);
  });

  async function cutOnce(interceptors: ClientInterceptor[], options: object) {
    let runs = 0;
    const { port } = await startHandlers({
      pay: [Idempotent(), () => ++runs],
      other: () => ++runs,
    });
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { interceptors });
    await client.connect();
    relay.once('reply', () => 'cut');
    const told = await client
      .call('pay', 0, options)
      .catch(({ code, outcome }) => `${code} ${outcome}`);
    return [told, runs];
  }
  const key = { idempotencyKey: 'k' };

  test.each([
    ['the same key', {}, key, 1],
    ['no key', {}, {}, 'UNAVAILABLE unknown'],
    ['a key that the first lacked', key, {}, 'UNAVAILABLE unknown'],
    ['another key', { idempotencyKey: 'new' }, key, 'UNAVAILABLE unknown'],
    ['another pattern', { pattern: 'other' }, key, 'UNAVAILABLE unknown'],
    ['options that are refused', { retries: -1 }, key, 'INVALID_ARGUMENT unknown'],
  ])('after an unknown outcome, with %s', async (_, change, options, told) => {
    expect(await cutOnce([repeating(change)], options)).toEqual([told, 1]);
  });

  test("leaves the outcome true, even if an interceptor throws the first one's error", async () => {
    const stale: ClientInterceptor = async (call, next) => {
      const first = await errorOf(next({ ...call, retries: -1 }));
      return next(call).catch(() => Promise.reject(first));
    };
    expect(await cutOnce([stale], {})).toEqual(['INVALID_ARGUMENT unknown', 1]);
  });
});

describe('the caller is not left hanging', () => {
  test.each<[string, (call: any, next: any) => unknown, object]>([
    ['never calls next', () => undefined, { code: 'INTERNAL', outcome: 'not-run' }],
    ['swallows the error', (call, next) => next(call).catch(() => 0), { statusCode: 404 }],
    ['does not await next', (call, next) => void next(call), { statusCode: 404, outcome: 'ran' }],
    ['gives next nothing', (_, next) => next(), { code: 'INVALID_ARGUMENT', outcome: 'not-run' }],
    ['throws', () => JSON.parse('{'), { name: 'SyntaxError' }],
  ])('by one that %s', async (_, interceptor, expected) => {
    const { client } = await start({ missing: failing(404) }, [interceptor]);
    expect(await client.failure('missing')).toMatchObject(expected);
    expect(await errorOf(Array.fromAsync(client.stream('missing', 0)))).toMatchObject(expected);
    expect(await errorOf(client.tell('missing', 0, { confirm: 'handled' }))).toMatchObject(
      expected,
    );
  });

  test('by one that hangs, past the deadline or after close', async () => {
    const { client } = await start({ echo }, [forEver]);
    const late = { code: 'DEADLINE_EXCEEDED', outcome: 'not-run' };
    expect(await client.failure('echo', 0, { timeoutMs: 20 })).toMatchObject(late);
    const pending = client.failure('echo');
    await client.close();
    expect(await pending).toMatchObject({ code: 'CANCELLED', outcome: 'not-run' });
  });

  test('when it cancels while one waits: next is refused, and the input is closed', async () => {
    const [{ open, opened }, work, controller] = [gate(), heldWork(), new AbortController()];
    let refusal: any;
    const late: ClientInterceptor = (call, next) =>
      next(call).catch((error) => Promise.reject((refusal = error)));
    const { client } = await start({ work: work.handler }, [late, waitingFor(opened)]);
    const input = Readable.from(['a']);
    const failure = client.failure('work', 0, { signal: controller.signal, input });
    client.send('work', 1).subscribe().unsubscribe();
    controller.abort();
    expect(await failure).toMatchObject({ code: 'CANCELLED', outcome: 'not-run' });
    open();
    await until(() => refusal);
    await client.ping();
    expect([refusal.code, work.started, input.destroyed]).toEqual(['CANCELLED', [], true]);
  });

  test('when one gives up on a pending next, which is cancelled', async () => {
    const started = gate<AbortSignal>();
    const hang = (_: unknown, { signal }: any) => (started.open(signal), new Promise(() => 0));
    const givingUp: ClientInterceptor = async (call, next) => {
      void next(call);
      await started.opened;
      throw new WireError({ code: 'UNAVAILABLE', message: 'Gave up', outcome: 'not-run' });
    };
    const { client } = await start({ hang }, [givingUp]);
    expect(await client.failure('hang')).toMatchObject({ message: 'Gave up', outcome: 'unknown' });
    const signal = await started.opened;
    await until(() => signal.aborted);
  });
});

test('their time counts against the deadline', async () => {
  const left = (_: unknown, context: any) => context.deadline - Date.now();
  const slow: ClientInterceptor = (call, next) => sleep(100).then(() => next(call));
  const { client } = await start({ left }, [slow]);
  expect(await client.call('left', 0, { timeoutMs: 20_000 })).toBeLessThan(19_910);
});

test('they are given a WireError, and the caller what serializeError makes of it', async () => {
  class Serializing extends WireClient {
    protected override serializeError(error: any) {
      return { wrapped: error.statusCode };
    }
  }
  const { port } = await startHandlers({ missing: failing(404) });
  const client = new Serializing({ port, host: '127.0.0.1', interceptors: [logging] });
  expect(await errorOf(client.call('missing'))).toEqual({ wrapped: 404 });
  expect(logs.join()).toContain('NOT_FOUND');
  await client.close();
});

describe('events', () => {
  test('keep their order, whichever leaves its interceptors first, or fails in them', async () => {
    const [work, gates] = [heldWork(), [gate(), gate(), gate(), gate()]];
    const holding: ClientInterceptor = async (call, next) => {
      await gates[call.data].opened;
      if (call.data === 1) throw new Error('Dropped');
      return next(call);
    };
    const { client } = await start({ work: work.handler }, [holding]);
    const sent = [0, 1, 2, 3].map((index) => client.tell('work', index));
    const settled = Promise.allSettled(sent);
    for (const { open } of gates.toReversed()) await nextTurn(open());
    await settled;
    await work.whenStarted(3);
    expect(work.started).toEqual([0, 2, 3]);
  });

  test('that an interceptor emits do not wait for the one that it holds', async () => {
    const seen: string[] = [];
    const auditing: ClientInterceptor = async (call, next) => {
      if (call.data !== 'audit') await client.tell('note', 'audit');
      return next(call);
    };
    const { client } = await start({ note: (data) => void seen.push(data) }, [auditing]);
    await Promise.all([client.tell('note', 'first'), client.tell('note', 'second')]);
    await until(() => seen.length === 4);
    expect(seen).toEqual(['audit', 'audit', 'first', 'second']);
  });
});

test("the option takes functions, and not Nest's interceptor classes", () => {
  class Logging {
    intercept() {}
  }
  for (const interceptors of [logging, [Logging], [new Logging()]] as any[])
    expect(() => new WireClient({ interceptors })).toThrow('must be an array of functions');
});
