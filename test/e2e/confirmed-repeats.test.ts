// Confirmed events with keys, with retries, and in the order of a client's events.
import { createServer } from 'node:net';
import { UseInterceptors } from '@nestjs/common';
import { Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { catchError, from, lastValueFrom, of, race, timer } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import {
  confirm,
  HANDLED,
  type HandlerSpec,
  handlersOfPaid,
  outOfStock,
  startPaid,
  Swallowing,
} from '../support/confirmed.js';
import { heldWork } from '../support/held-work.js';
import { Timeout } from '../support/interceptors.js';
import { HOST, listen } from '../support/ports.js';
import { RawPeer, relayTo, Type, welcome } from '../support/raw-peer.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { errorOf, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };

/** A handler that counts its runs, and fails in the first `failures` of them. */
function counted(failures = 0) {
  const handler = () => (++handler.runs <= failures ? outOfStock() : undefined);
  handler.runs = 0;
  return handler;
}

describe('a repeat of a key in a store', () => {
  test('skips what succeeded, runs what was freed, and fails for what was kept', async () => {
    const [good, freed, kept] = [counted(), counted(1), counted(1)];
    const { client } = await startPaid([
      [Idempotent(), good],
      [Idempotent({ onError: 'release' }), freed],
      [Idempotent(), kept],
    ]);
    expect([await confirm(client, key), await confirm(client, key)]).toEqual([
      '409 ran',
      '409 ran',
    ]);
    expect([good.runs, freed.runs, kept.runs]).toEqual([1, 2, 1]);
  });

  test('is confirmed once the freed handler has succeeded', async () => {
    const [good, freed] = [counted(), counted(1)];
    const { client } = await startPaid([
      [Idempotent({ onError: 'release' }), freed],
      [Idempotent(), good],
    ]);
    expect([await confirm(client, key), await confirm(client, key)]).toEqual([
      '409 ran',
      'handled',
    ]);
    expect([good.runs, freed.runs]).toEqual([1, 2]);
  });

  test.each(['emit', 'send'])('by %s is given the first error', async (kind) => {
    const handler = counted(1);
    const { client } = await startPaid([[Idempotent(), handler]]);
    const deliver = () =>
      kind === 'emit'
        ? errorOf(client.tell('paid', 0, { ...key, ...HANDLED }))
        : client.failure('paid', 0, key);
    const first = await deliver();
    expect(first.message).toBe('Out of stock');
    expect([(await deliver()).toJSON(), handler.runs]).toEqual([first.toJSON(), 1]);
  });

  test.each([
    ['that a filter swallowed', (): HandlerSpec[] => [[Swallowing(), Idempotent(), outOfStock]]],
    [
      'beside one that succeeded',
      (): HandlerSpec[] => [
        [Idempotent(), counted()],
        [Idempotent(), outOfStock],
      ],
    ],
  ])('by send fails for a failure %s', async (_, specs) => {
    const { client } = await startPaid(specs());
    await client.collect('paid', 0, key).catch(() => undefined);
    expect(await client.failure('paid', 0, key)).toMatchObject({ statusCode: 409, outcome: 'ran' });
  });

  test.each([
    [0, 'handled'],
    [1, '409 ran'],
  ])('learns what became of a plain event with %i failures', async (failures, expected) => {
    const handler = counted(failures);
    const { client } = await startPaid([[Swallowing(), Idempotent(), handler]]);
    await client.tell('paid', 0, key);
    expect([await confirm(client, key), handler.runs]).toEqual([expected, 1]);
  });

  test('is confirmed by work that ended after a timeout interceptor', async () => {
    const work = heldWork();
    const { client } = await startPaid([[Timeout(20), Idempotent(), work.handler]]);
    expect(await confirm(client, key)).toBe('500 unknown');
    work.endAll();
    expect([await confirm(client, key), work.started]).toEqual(['handled', [0]]);
  });

  test('waits for no longer than maxWaitMs', async () => {
    const work = heldWork();
    const { client } = await startPaid([[Idempotent({ maxWaitMs: 10 }), work.handler]]);
    await client.tell('paid', 0, key);
    expect(await confirm(client, key)).toBe('409 unknown');
  });

  test("takes a request's stored reply for no confirmation, since a filter may have made it", async () => {
    const { client } = await startHandlers({ paid: [Swallowing(), Idempotent(), outOfStock] });
    expect(await client.call('paid', 0, key)).toBe('swallowed');
    expect(await errorOf(client.tell('paid', 0, { ...key, ...HANDLED }))).toMatchObject({
      code: 'DATA_LOSS',
    });
  });
});

describe('a transactional handler', () => {
  const place = (_: unknown, { tx }: any) => insertOrder(tx, 'mug');

  test('is confirmed once it has committed, and a repeat runs only the one that failed', async () => {
    const { database, sqlite } = sqliteShop();
    const flaky = counted(1);
    const controllers = handlersOfPaid([
      [Transactional(), place],
      [Swallowing(), Transactional(), (data, context) => (place(data, context), flaky())],
    ]);
    const { client } = await startOn(database, {}, { controllers });
    const count = () => [sqlite.isTransaction, sqlite.prepare('SELECT * FROM orders').all().length];
    expect([await confirm(client, key), count()]).toEqual(['409 ran', [false, 1]]);
    expect([await confirm(client, key), count()]).toEqual(['handled', [false, 2]]);
    expect([await confirm(client, key), count()]).toEqual(['handled', [false, 2]]);
  });

  test.each<[string, (next: any) => any, string]>([
    ['swallows its error', (next) => next.handle().pipe(catchError(() => of(0))), '409 ran'],
    ['answers before it', (next) => race(from(lastValueFrom(next.handle())), of(0)), '500 unknown'],
    ['never calls it', () => timer(1), '500 unknown'],
  ])('is not confirmed if an interceptor %s, and runs for a repeat', async (_, first, expected) => {
    const { database, skus } = sqliteShop();
    let calls = 0;
    const once = UseInterceptors({
      intercept: (_context, next) => (++calls === 1 ? first(next) : next.handle()),
    });
    const method = (data: unknown, context: any) => {
      place(data, context);
      if (calls === 1 && expected === '409 ran') outOfStock();
    };
    const controllers = handlersOfPaid([[once, Transactional(), method]]);
    const { client } = await startOn(database, {}, { controllers });
    expect([await confirm(client, key), await skus()]).toEqual([expected, []]);
    expect([await confirm(client, key), await skus()]).toEqual(['handled', ['mug']]);
  });

  test('is resent to a provider with another store, since its key is in the database', async () => {
    const { database, skus } = sqliteShop();
    const start = () => {
      const specs: HandlerSpec[] = [0, 1].map(() => [Transactional(), place]);
      return startOn(database, {}, { controllers: handlersOfPaid(specs) });
    };
    const [first, second] = [await start(), await start()];
    const relay = await relayTo(first.port);
    const client = clientOf(relay.port, { retries: 2 });
    await client.connect();
    relay.targetPort = second.port;
    relay.once('reply', () => 'cut');
    expect([await confirm(client, key), await skus()]).toEqual(['handled', ['mug', 'mug']]);
  });
});

describe('when the link is lost', () => {
  async function cutWhileRunning(specs: (handler: any) => HandlerSpec[], options: object) {
    const work = heldWork();
    const relay = await relayTo((await startPaid(specs(work.handler))).port);
    const told = confirm(clientOf(relay.port), options);
    await work.whenStarted(0);
    return { work, relay, told };
  }

  test('the outcome is unknown', async () => {
    const { relay, told } = await cutWhileRunning((handler) => [handler], {});
    relay.cut();
    expect(await told).toBe('503 unknown');
  });

  test.each([
    ['no key', [], {}],
    ['a key', [Idempotent()], key],
  ])('a resend with %s is confirmed by the first run', async (_, keyed, options) => {
    const specs = (handler: any) => [[...keyed, handler] as HandlerSpec];
    const { work, relay, told } = await cutWhileRunning(specs, { retries: 2, ...options });
    relay.cut();
    await until(() => relay.connections === 2);
    work.endAll();
    expect([await told, work.started]).toEqual(['handled', [0]]);
  });

  test('a resend is given the error of the first run', async () => {
    const specs = (handler: any) => [(data: unknown) => handler(data).then(outOfStock)];
    const { work, relay, told } = await cutWhileRunning(specs, { retries: 2 });
    relay.cut();
    work.endAll();
    expect([await told, work.started]).toEqual(['409 ran', [0]]);
  });

  test('a provider that does not have the record does not run the resend', async () => {
    const specs = (handler: any) => [[Idempotent(), handler] as HandlerSpec];
    const { relay, told } = await cutWhileRunning(specs, { retries: 2, ...key });
    const other = counted();
    relay.targetPort = (await startPaid(specs(other))).port;
    relay.cut();
    expect([await told, other.runs]).toEqual(['503 unknown', 0]);
  });
});

test('an attempt that times out is resent, and the handler runs once', async () => {
  const work = heldWork();
  const { client, server } = await startPaid([work.handler]);
  const told = confirm(client, { retries: 100, attemptTimeoutMs: 30 });
  await until(() => (server as any).dispatcher.admission.running.length > 1);
  work.endAll();
  expect([await told, work.started]).toEqual(['handled', [0]]);
});

test.each([0, 2])(
  'with %i retries, confirmed and plain events start in order at a full provider',
  async (retries) => {
    const started: number[] = [];
    const slow = (index: number) => (started.push(index), timer(1));
    const { client, port } = await startPaid([slow], { server: { maxConcurrentCalls: 3 } });
    const other = clientOf(port);
    const indexes = Array.from({ length: 60 }, (_, index) => index);
    await Promise.all([
      ...indexes.map((index) =>
        client.tell('paid', index, index % 4 ? { ...HANDLED, retries } : {}),
      ),
      ...indexes.map(() => other.tell('paid', -1)),
    ]);
    await until(() => started.length === 120);
    expect(started.filter((index) => index >= 0)).toEqual(indexes);
  },
);

test.each([0, 2])(
  'with %i retries, an event that is handed back is confirmed by the next provider',
  async (retries) => {
    const [work, next] = [heldWork(), counted()];
    const server = { idempotencyStore: new MemoryIdempotencyStore() };
    const first = await startPaid([[MaxConcurrentCalls(1), work.handler]], { server });
    const relay = await relayTo(first.port);
    const client = clientOf(relay.port, { retries, connectTimeoutMs: 10_000 });
    const told = [confirm(client), confirm(client)];
    await work.whenStarted(0);
    await client.ping();
    relay.targetPort = (await startPaid([next], { server })).port;
    await first.app.close();
    expect([await Promise.all(told), next.runs]).toEqual([['503 unknown', 'handled'], 1]);
  },
);

describe('a provider that does not name the feature', () => {
  async function startOlder() {
    const peers: RawPeer[] = [];
    const server = createServer((socket) => {
      peers.push(new RawPeer(socket));
      peers.at(-1)!.write(welcome({ features: ['flow'] }));
    });
    onTestFinished(() => void server.close());
    const events = () =>
      peers.flatMap(({ frames }) => frames).filter(({ type }) => type === Type.event);
    return { port: await listen(server), events };
  }

  test('is sent nothing', async () => {
    const older = await startOlder();
    expect([await confirm(clientOf(older.port)), older.events()]).toEqual(['501 not-run', []]);
  });

  test('is passed over while another can confirm', async () => {
    const [older, newer] = [await startOlder(), await startPaid([counted()])];
    const client = clientOf(undefined, { addresses: [`${HOST}:${older.port}`, newer.address] });
    const connected = new Set<string>();
    client.on('connect', (address) => void connected.add(address));
    await client.connect();
    await until(() => connected.size === 2);
    const told = await Promise.all(Array.from({ length: 20 }, () => confirm(client)));
    expect([new Set(told), older.events()]).toEqual([new Set(['handled']), []]);
  });
});
