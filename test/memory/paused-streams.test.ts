import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { clientOf, startHandlers, type TestClient } from '../support/apps.js';
import { collect, Counter, settled } from '../support/streams.js';
import { errorOf, gate, until } from '../support/waiting.js';

const MIB = 2 ** 20;
const REFUSED = { code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' };

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

async function startFeeds() {
  const seen = { started: 0, made: 0 };
  const provider = await startHandlers(
    {
      ping: () => 'pong',
      async *feed({ bytes, count = Infinity }) {
        seen.started++;
        const value = Buffer.alloc(bytes);
        for (let index = 0; index < count; index++) {
          seen.made++;
          yield value;
        }
      },
    },
    {},
    { busyWaitMs: 0 },
  );
  return { ...provider, seen };
}

/** Reads one value of a stream, and leaves it paused. */
async function pause(client: TestClient, data: object, options = {}) {
  const iterator = client.stream('feed', data, options)[Symbol.asyncIterator]();
  await iterator.next();
  return iterator;
}

/** Pauses one stream after another, until one is refused. */
async function fill(client: TestClient, data: object, options = {}) {
  const paused: AsyncIterator<unknown>[] = [];
  try {
    while (paused.length < 400) paused.push(await pause(client, data, options));
  } catch (error) {
    return { paused, error };
  }
  throw new Error('No stream was refused.');
}

const rest = (iterator: AsyncIterator<unknown>) => ({ [Symbol.asyncIterator]: () => iterator });

test('a client full of unread values refuses new streams, and goes on with calls and with open streams', async () => {
  const { client, seen } = await startFeeds();
  const abort = new AbortController();
  const reading = await pause(client, { bytes: 65_536, count: 200 });
  const { paused, error } = await fill(client, { bytes: 65_536 }, { signal: abort.signal });
  expect(error).toMatchObject({ ...REFUSED, message: expect.stringContaining('unread values') });
  expect(paused.length).toBeGreaterThan(240);
  expect(seen.started).toBe(paused.length + 1);
  expect(await client.call('ping')).toBe('pong');
  expect(await collect(rest(reading))).toHaveLength(199);

  abort.abort();
  await Promise.all(Array.from({ length: 20 }, () => pause(client, { bytes: 65_536 })));
  await pause(client, { bytes: 1 });
  expect(await errorOf(paused[0].next())).toMatchObject({ code: 'CANCELLED', outcome: 'ran' });
});

test('streams that have ended unread stop counting at an abort, or once their readers are garbage', async () => {
  const { client } = await startFeeds();
  const abort = new AbortController();
  const data = { bytes: 250_000, count: 4 };
  const aborted = await Promise.all(
    Array.from({ length: 40 }, () => pause(client, data, { signal: abort.signal })),
  );
  const { paused, error } = await fill(client, data);
  expect(error).toMatchObject(REFUSED);
  abort.abort();
  paused.push(await pause(client, data), ...(await fill(client, data)).paused);
  expect(await errorOf(aborted[0].next())).toMatchObject({ code: 'CANCELLED' });

  paused.length = 0;
  await until(() => {
    collectGarbage();
    return pause(client, { bytes: 1 }).catch(() => undefined);
  });
});

test('a stream whose reader is garbage is cancelled if it is out of credit, and otherwise runs on', async () => {
  const endless = new Counter(65_536);
  const database = gate();
  const saved = gate();
  const { client } = await startHandlers({
    async *feed({ isJob }) {
      if (!isJob) return yield* endless.values();
      yield 'accepted';
      await database.opened;
      yield 'half done';
      saved.open();
    },
  });
  await pause(client, { isJob: true });
  await pause(client, {});
  await until(() => {
    collectGarbage();
    return endless.isEnded;
  });
  database.open();
  await expect(saved.opened).resolves.toBeUndefined();
});

test('a stream whose reader became garbage during its last read is cancelled too', async () => {
  const endless = new Counter(65_536);
  const database = gate();
  const { client } = await startHandlers({
    async *feed({ isIdle }) {
      if (isIdle) yield 'hello';
      await (isIdle ? gate() : database).opened;
      yield* endless.values();
    },
  });
  // These spend the client's credit, so that the next stream is sent a large value only on demand.
  const idle = await Promise.all(
    Array.from({ length: 320 }, () => pause(client, { isIdle: true })),
  );
  let isCollected = false;
  const registry = new FinalizationRegistry(() => {
    isCollected = true;
  });
  const peek = () => {
    const iterator = client.stream('feed', {})[Symbol.asyncIterator]();
    registry.register(iterator, undefined);
    return iterator.next();
  };
  const first = peek();
  await until(() => {
    collectGarbage();
    return isCollected;
  });
  database.open();
  expect(await first).toMatchObject({ done: false });
  await until(() => endless.isEnded);
  await Promise.all(idle.map((iterator) => iterator.return!()));
});

test('a burst of streams that all pause is bounded, and each can still be read', async () => {
  const { client, seen } = await startFeeds();
  const data = { bytes: 65_536, count: 100 };
  const paused = await Promise.all(Array.from({ length: 1000 }, () => pause(client, data)));
  const unread = (await settled(() => seen.made)) - paused.length;
  expect(unread * data.bytes).toBeLessThanOrEqual(320 * MIB);
  expect(await collect(rest(paused[999]))).toHaveLength(99);
  const reads = await Promise.all([paused[998].next(), paused[998].next(), paused[998].next()]);
  expect(reads.map(({ value }) => value.length)).toEqual([65_536, 65_536, 65_536]);
});

test('idle subscriptions hold nothing, and leave room for other streams', async () => {
  const end = gate();
  const { client } = await startHandlers({
    async *subscribe() {
      yield 'hello';
      await end.opened;
    },
    download: (bytes) => new Counter(bytes, 20).values(),
  });
  let greeted = 0;
  const subscriptions = Array.from({ length: 2000 }, async () => {
    for await (const greeting of client.stream('subscribe', 0)) if (greeting) greeted++;
  });
  await until(() => greeted === subscriptions.length);
  for (const bytes of [10, 10_000, 2 * MIB])
    expect(await collect(client.stream('download', bytes))).toHaveLength(20);
  end.open();
  await Promise.all(subscriptions);
});

test('a provider full of paused streams refuses new ones before they run, even in a burst', async () => {
  const { client, port, seen } = await startFeeds();
  const data = { bytes: 8 * MIB, count: 4 };
  const opened = await Promise.allSettled(
    Array.from({ length: 80 }, () => pause(client, data, { retries: 1 })),
  );
  const paused = opened.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []));
  expect(paused.length).toBeLessThanOrEqual(40);
  expect(seen.started).toBe(paused.length);
  for (const each of opened)
    if (each.status === 'rejected') expect(each.reason).toMatchObject(REFUSED);

  const other = clientOf(port, { busyWaitMs: 0 });
  const { error } = await fill(other, data);
  expect(error).toMatchObject({ ...REFUSED, message: expect.stringContaining('paused or slow') });
  expect(await other.call('ping')).toBe('pong');
  expect(await collect(rest(paused[0]))).toHaveLength(3);
  await client.close();
  await until(() => pause(other, { bytes: 1 }).catch(() => undefined));
});

test('a provider full of unread input refuses new uploads, and fails none that it has taken', async () => {
  const database = gate();
  let reading = 0;
  const { client } = await startHandlers(
    {
      async put(_data, { input }) {
        let count = 0;
        for await (const _value of input) {
          if (count === 0) reading++;
          count++;
          await database.opened;
        }
        return count;
      },
    },
    {},
    { busyWaitMs: 0 },
  );
  // The third value overdraws the window by most of its size.
  async function* values() {
    yield Buffer.alloc(1);
    yield Buffer.alloc(1);
    yield Buffer.alloc(15 * MIB);
  }
  const calls: Promise<unknown>[] = [];
  let refusal: unknown;
  while (!refusal && calls.length < 17) {
    const call = client.call('put', 0, { input: values() });
    calls.push(call);
    call.catch((error: unknown) => {
      refusal = error;
    });
    await until(() => refusal ?? reading === calls.length);
    // Large payloads take turns with streams, so this is answered after the upload's value has arrived.
    await client.failure('none', Buffer.alloc(15 * MIB));
  }
  expect(refusal).toMatchObject(REFUSED);
  database.open();
  expect(new Set(await Promise.all(calls.slice(0, -1)))).toEqual(new Set([3]));
});

test('a value that cannot be decoded fails its stream after the values before it', async () => {
  const codec = {
    id: 16,
    name: 'text',
    encode: (value: unknown) => Buffer.from(String(value)),
    decode(bytes: Buffer) {
      if (bytes.toString() === 'bad') throw new Error('bad');
      return bytes.toString();
    },
  };
  const ended = gate();
  async function* feed() {
    try {
      yield* ['a', 'b', 'bad'];
      for (;;) yield 'c';
    } finally {
      ended.open();
    }
  }
  const options = { codecs: [codec] };
  const { client } = await startHandlers({ feed }, options, { ...options, codec: 'text' });
  const values: unknown[] = [];
  const error = await errorOf(collect(client.stream('feed', 0), values));
  expect([values, error]).toMatchObject([['a', 'b'], { code: 'INTERNAL', outcome: 'ran' }]);
  await ended.opened;
});
