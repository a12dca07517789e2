import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type ClientInterceptor, WireClient, WireError } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { heldWork } from '../support/held-work.js';
import { echo, failing, start } from '../support/intercepted.js';
import { logging } from '../support/interceptor-recipes.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate, until } from '../support/waiting.js';

const waitingFor =
  (opened: Promise<unknown>): ClientInterceptor =>
  async (call, next) => {
    await opened;
    return next(call);
  };
const forEver = waitingFor(new Promise(() => undefined));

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
