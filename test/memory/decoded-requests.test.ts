import type { ChildProcess } from 'node:child_process';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { clientOf, type TestClient } from '../support/apps.js';
import { startProgram, stop } from '../support/processes.js';
import { stockClient } from '../support/stock.js';
import { settled } from '../support/streams.js';
import { until } from '../support/waiting.js';

const REFUSED = { code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' };
const EMPTY_OBJECT_BYTES = 72;

let child: ChildProcess;
let ports: number[];
let limitBytes: number;
let control: TestClient;
/** Two calls with these fit in the limit, and three do not. */
let rows: object[];

const rowsOf = (share: number) =>
  Array.from({ length: (share * limitBytes) / EMPTY_OBJECT_BYTES }, () => ({}));
const started = (): Promise<unknown[]> => control.call('started', 0);
const untilStarted = (count: number) => until(async () => (await started()).length >= count);

/** Fills the limit. The calls end once the database is opened. */
async function fill(client: TestClient, page: unknown = rows) {
  const calls = [1, 2].map((id) => client.call('save', { id, rows: page }));
  await untilStarted(2);
  return () => Promise.all([...calls, control.call('open', 0)]);
}

beforeAll(async () => {
  const heap = ['--max-old-space-size=128', '--max-semi-space-size=4'];
  const program = await startProgram('programs/importer', {}, heap);
  child = program.child;
  ({ ports, limitBytes } = program.ready);
  rows = rowsOf(0.4);
});
afterAll(() => stop(child));
beforeEach(async () => {
  control = clientOf(ports[0]);
  await control.call('reset', 0);
});

test.each(['msgpack', 'msgpack-plain', 'json'])(
  'a call in %s that would overfill the heap is refused by each server of the process, while small ones go on',
  async (codec) => {
    const finish = await fill(clientOf(ports[0], { codec }));
    const other = clientOf(ports[1], { codec, busyWaitMs: 0 });
    expect(await other.failure('save', { id: 3, rows })).toMatchObject({
      ...REFUSED,
      message: expect.stringContaining('decoded requests'),
    });
    expect(await other.call('started', 0)).toEqual([1, 2]);
    await finish();
    expect(await other.call('save', { id: 3, rows })).toBe(rows.length);
  },
);

test('a custom codec counts for four times its bytes', async () => {
  const text = {
    id: 16,
    name: 'text',
    encode: (value: unknown) => Buffer.from(JSON.stringify(value)),
    decode: (bytes: Buffer) => JSON.parse(bytes.toString()),
  };
  const client = clientOf(ports[0], { codecs: [text], codec: 'text', busyWaitMs: 0 });
  const page = 'x'.repeat(limitBytes / 10);
  const finish = await fill(client, page);
  expect(await client.failure('save', { id: 3, rows: page })).toMatchObject(REFUSED);
  await finish();
});

test('small calls that decode to a thousand times their size are bounded too', async () => {
  const client = clientOf(ports[0], { busyWaitMs: 0 });
  const page = Array.from({ length: 5 }, () => ({ 1000: 0, 2000: 0, 3000: 0, 4000: 0 }));
  const count = 1500;
  let refused = 0;
  const calls = Array.from({ length: count }, (_, id) =>
    client.call('save', { id, rows: page }).catch(() => refused++),
  );
  await until(async () => refused + (await started()).length === count);
  expect(refused).toBeGreaterThan(count / 2);
  await Promise.all([...calls, control.call('open', 0)]);
});

test('a call that is over the limit by itself runs beside light ones, but not beside its like', async () => {
  const client = clientOf(ports[0], { busyWaitMs: 0 });
  const pages = [rowsOf(0.1), rowsOf(1.1), rowsOf(0.1)];
  const calls: Promise<unknown>[] = [];
  for (const page of pages) {
    calls.push(client.call('save', { rows: page }));
    await Promise.race([untilStarted(calls.length), calls.at(-1)]);
  }
  expect(await client.failure('save', { rows: pages[1] })).toMatchObject(REFUSED);
  await control.call('open', 0);
  expect(await Promise.all(calls)).toEqual(pages.map(({ length }) => length));
});

test("a refusal leaves the call's key and its retry record free", async () => {
  const finish = await fill(control);
  const options = { idempotencyKey: 'page-3', retries: 2 };
  const hasty = clientOf(ports[0], { busyWaitMs: 0 });
  expect(await hasty.failure('save once', { id: 3, rows }, options)).toMatchObject(REFUSED);
  const patient = clientOf(ports[0], { busyWaitMs: 20_000 });
  const resent = patient.call('save', { id: 4, rows }, { retries: 2 });
  await patient.call('started', 0);
  await finish();
  expect(await resent).toBe(rows.length);
  expect(await hasty.call('save once', { id: 3, rows }, options)).toBe(rows.length);
  expect(await started()).toEqual([1, 2, 4, 3]);
});

test('events that do not fit wait, and no small one overtakes them', async () => {
  const client = clientOf(ports[0], { busyWaitMs: 20_000 });
  const pages = [rows, rows, rows, [], rows, []];
  const taken = pages.map((page, id) => client.tell('save later', { id, rows: page }));
  await Promise.all(taken.slice(0, 2));
  expect(await settled(async () => (await started()).length)).toBe(2);
  await Promise.all([...taken, control.call('open', 0)]);
  await untilStarted(pages.length);
  expect(await started()).toEqual([0, 1, 2, 3, 4, 5]);
});

test("stock clients' calls wait for room", async () => {
  const calls = [1, 2, 3, 4].map((id) => stockClient(ports[0]).collect('save', { id, rows }));
  await untilStarted(2);
  expect(await settled(async () => (await started()).length)).toBe(2);
  await control.call('open', 0);
  expect(await Promise.all(calls)).toEqual(calls.map(() => [rows.length]));
});

test('stock calls for a deserializer are not parsed until there is room', async () => {
  const clients = [0, 1, 2, 3].map(() => stockClient(ports[1]));
  const calls = Array.from({ length: 16 }, (_, id) =>
    clients[id % 4].collect('save', { id, rows }),
  );
  await untilStarted(2);
  expect(await settled(async () => (await started()).length)).toBe(2);
  await control.call('open', 0);
  expect(await Promise.all(calls)).toEqual(calls.map(() => [rows.length]));
});

test("uploads' values wait for room, and all arrive", async () => {
  async function* pages() {
    yield { rows };
    yield { rows: [...rows, {}] };
  }
  const calls = [1, 2, 3, 4].map(() => control.call('save all', 0, { input: pages() }));
  await untilStarted(2);
  expect(await settled(async () => (await started()).length)).toBe(2);
  await control.call('open', 0);
  expect(await Promise.all(calls)).toEqual(calls.map(() => 2 * rows.length + 1));
});

test('an upload does not wait for requests, and one that is cancelled while it waits decodes nothing', async () => {
  async function* pages(id: string) {
    yield { id, rows };
  }
  const finish = await fill(control);
  const first = control.call('save all', 0, { input: pages('first') });
  await untilStarted(3);
  const abort = new AbortController();
  const second = control.failure('save all', 0, { input: pages('second'), signal: abort.signal });
  await settled(async () => (await started()).length);
  abort.abort();
  await second;
  await Promise.all([first, finish()]);
  expect(await started()).toEqual([1, 2, 'first']);
});
