import { EventPattern, RpcException } from '@nestjs/microservices';
import {
  Idempotent,
  MemoryIdempotencyStore,
  type Registry,
  Repeatable,
  type WireClientOptions,
  WireError,
  type WireServerOptions,
} from 'nestwire';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { HOST, listen } from '../support/ports.js';
import { RawPeer, relayTo, Type, welcome } from '../support/raw-peer.js';
import { gate, repeat, until } from '../support/waiting.js';

const startOld = (options?: WireServerOptions) => startHandlers({ bill: () => 'old' }, options);
const startNew = (options?: WireServerOptions) =>
  startHandlers({ bill: () => 'new', charge: () => 'paid' }, options);
const inListedOrder = { pick: <P>(providers: readonly P[]) => providers[0] };

async function fleetClient(fleet: { address: string }[], options: WireClientOptions = {}) {
  const addresses = fleet.map(({ address }) => address);
  const client = clientOf(undefined, { addresses, balancer: inListedOrder, ...options });
  await client.ping();
  return client;
}

/** A client of the providers that `list` is given, in that order. */
function listedClient(options: WireClientOptions = {}) {
  const watching = gate<(providers: { port: number; weight?: number }[]) => void>();
  const registry: Registry = {
    watch(service, onChange) {
      watching.open((providers) =>
        onChange(
          providers.map(({ port, weight = 1 }) => ({ ...service, host: HOST, port, weight })),
        ),
      );
      return { close: async () => undefined };
    },
  };
  const client = clientOf(undefined, { registry, service: { name: 'pay' }, ...options });
  const list = async (providers: { port: number; weight?: number }[]) => {
    const first = client.ping();
    (await watching.opened)(providers);
    await Promise.all([first, client.ping()]);
  };
  return { client, list };
}

/** One old provider, at many addresses. */
async function manyOld(count: number) {
  const { port } = await startOld();
  return Promise.all(Array.from({ length: count }, () => relayTo(port)));
}

/** A provider of the first protocol, which takes no input, and answers every request with this error. */
async function startEarly(code: number, refusal: number) {
  const server = createServer((socket) => {
    const peer = new RawPeer(socket);
    peer.write(welcome());
    socket.on('data', () => {
      for (const { type, body } of peer.frames.splice(0)) {
        const header = (kind: number, length: number) =>
          Buffer.of(0xba, 0xbe, kind, 0, 0, 0, 0, length);
        if (type === Type.ping) peer.write(header(Type.pong, 4), body);
        const error = Buffer.of(code, 0, refusal, 0, 0, 0, 0, 0);
        if (type === Type.request) peer.write(header(Type.error, 12), body.subarray(0, 4), error);
      }
    });
  });
  onTestFinished(() => void server.close());
  return { address: `${HOST}:${await listen(server)}` };
}

async function startFull() {
  const [isHeld, release] = [gate(), gate()];
  const hold = () => {
    isHeld.open();
    return release.opened;
  };
  const provider = await startHandlers({ hold, charge: () => 'paid' }, { maxConcurrentCalls: 1 });
  provider.client.call('hold').catch(() => undefined);
  await isHeld.opened;
  return { ...provider, release: release.open };
}

describe('a call that a provider has no handler for', () => {
  test('moves on as a call, a stream, an upload and a confirmed event', async () => {
    const handled: unknown[] = [];
    const requests = controllerOf({
      charge: () => 'paid',
      async *list() {
        yield* [1, 2];
      },
      sum: async (_, context) => Array.fromAsync(context.input),
    });
    const events = controllerOf({ paid: (id) => void handled.push(id) }, EventPattern);
    const fresh = await startProvider({ controllers: [requests, events] });
    const client = await fleetClient([await startEarly(12, 0), await startOld(), fresh]);
    async function* input() {
      yield* [3, 4];
    }
    expect(await client.call('charge')).toBe('paid');
    expect(await Array.fromAsync(client.stream('list', null))).toEqual([1, 2]);
    expect(await client.call('sum', null, { input: input() })).toEqual([3, 4]);
    const ids = Array.from({ length: 30 }, (_, id) => id);
    await Promise.all(ids.map((id) => client.tell('paid', id, { confirm: 'handled' })));
    expect(handled).toEqual(ids);
    const typo = await client.tell('piad', 1, { confirm: 'handled' }).catch((error) => error);
    expect(typo).toMatchObject({ code: 'UNIMPLEMENTED', outcome: 'not-run' });
  });

  test('stays where a handler has thrown the error, passed it on or stored it', async () => {
    const inner = await startOld();
    const thrower = await startHandlers({
      thrown: () => {
        throw new WireError({ code: 'UNIMPLEMENTED', outcome: 'not-run', message: 'no' });
      },
      passed: () => inner.client.call('missing'),
      stored: [
        Idempotent(),
        () => {
          throw new RpcException({ statusCode: 501 });
        },
      ],
    });
    const other = await startHandlers({ thrown: () => 1, passed: () => 1, stored: () => 1 });
    const client = await fleetClient([thrower, other]);
    for (const pattern of ['thrown', 'passed', 'stored', 'stored']) {
      const idempotencyKey = pattern === 'stored' ? 'k' : undefined;
      const error = await client.failure(pattern, null, { idempotencyKey });
      expect(error).toMatchObject({ code: 'UNIMPLEMENTED', address: thrower.address });
    }
  });

  test('asks eight providers at most, and later calls go on from there', async () => {
    const [fleet, fresh] = [await manyOld(20), await startNew()];
    const { client, list } = listedClient({ balancer: inListedOrder });
    await list([fresh]);
    await list([fresh, ...fleet]);
    const ends = record('nestwire:server:end');
    expect((await client.failure('chrage')).message).toContain('13 of the 21 providers');
    expect(ends).toHaveLength(8);
    await client.failure('chrage');
    await client.failure('chrage');
    expect((await client.failure('chrage')).message).not.toContain('It is not known');
  });

  test('finds the one provider that has just joined a large fleet', async () => {
    const fleet = await manyOld(20);
    const { client, list } = listedClient({ balancer: inListedOrder });
    await list(fleet);
    await list([...fleet, await startNew()]);
    await repeat(40, 4, async () => expect(await client.call('charge')).toBe('paid'));
  });

  test('fails without waiting for a provider that is down or full', async () => {
    const down = await startOld();
    await down.app.close();
    const fleet = [await startOld(), down, await startFull(), await startEarly(8, 1)];
    const client = await fleetClient(fleet, { connectTimeoutMs: 600_000 });
    const error = await client.failure('chrage');
    expect(error).toMatchObject({ code: 'UNIMPLEMENTED', outcome: 'not-run' });
    expect(error.message).toContain('2 of the 4 providers');
  });

  test('waits for the handshake of a provider that is being dialled', async () => {
    const link = await relayTo((await startNew()).port);
    const { client, list } = listedClient({ balancer: inListedOrder });
    const old = await startOld();
    await list([old]);
    // The clock stands still, or a busy machine could use up the short wait for a dial.
    const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    onTestFinished(() => clock.mockRestore());
    const welcomed = gate();
    link.once('reply', (chunk) => welcomed.opened.then(() => chunk));
    const ends = record('nestwire:server:end');
    const listed = list([old, link]);
    const paid = client.call('charge');
    await until(() => ends.length);
    await client.call('bill');
    welcomed.open();
    await listed;
    expect(await paid).toBe('paid');
  });

  test('fails though a provider never finishes its handshake', async () => {
    const mute = await relayTo((await startNew()).port);
    mute.tamper = () => undefined;
    const addresses = [(await startOld()).address, mute.address];
    const client = clientOf(undefined, { addresses, connectTimeoutMs: 600_000 });
    expect((await client.failure('chrage')).code).toBe('UNIMPLEMENTED');
  });

  test('waits for a provider that has handled the pattern, and is down', async () => {
    const link = await relayTo((await startNew()).port);
    const client = await fleetClient([await startOld(), link], { connectTimeoutMs: 20_000 });
    await client.call('charge');
    link.tamper = () => 'cut';
    link.cut();
    await until(() => link.connections > 1);
    const paid = client.call('charge');
    const dials = link.connections;
    await until(() => link.connections > dials + 2);
    link.tamper = (chunk) => chunk;
    expect(await paid).toBe('paid');
  });

  test('waits for a full provider that has the handler', async () => {
    const full = await startFull();
    const client = await fleetClient([await startOld(), full], { busyWaitMs: 20_000 });
    const refusals = record('nestwire:refusal');
    const paid = client.call('charge');
    await until(() => refusals.length > 1);
    full.release();
    expect(await paid).toBe('paid');
  });

  test('holds up later confirmed events while it waits for room, but no plain one', async () => {
    const handled: unknown[] = [];
    const [isHeld, release] = [gate(), gate()];
    const hold = () => {
      isHeld.open();
      return release.opened;
    };
    const events = controllerOf({ paid: (id) => void handled.push(id) }, EventPattern);
    const controllers = [controllerOf({ hold }), events];
    const full = await startProvider({ controllers }, { maxConcurrentCalls: 1 });
    const held = clientOf(full.port).call('hold');
    await isHeld.opened;
    const client = await fleetClient([await startOld(), full], { busyWaitMs: 600_000 });
    const refusals = record('nestwire:refusal');
    const pay = (id: number) => client.tell('paid', id, { confirm: 'handled' });
    const early = [1, 2, 3].map(pay);
    await until(() => refusals.length > 1);
    await client.tell('bill');
    const late = [4, 5].map(pay);
    await client.tell('bill');
    release.open();
    await Promise.all([held, ...early, ...late]);
    expect(handled).toEqual([1, 2, 3, 4, 5]);
  });

  test('leaves a confirmed event its turn behind a plain one that looks for a codec', async () => {
    const handled: unknown[] = [];
    const [isHeld, release] = [gate(), gate()];
    const hold = () => {
      isHeld.open();
      return release.opened;
    };
    const text = {
      id: 16,
      name: 'text',
      encode: (value: unknown) => Buffer.from(String(value)),
      decode: (bytes: Uint8Array) => Buffer.from(bytes).toString(),
    };
    const codecs = [text];
    const events = controllerOf({ paid: (id) => void handled.push(id) }, EventPattern);
    const controllers = [controllerOf({ hold }), events];
    const full = await startProvider({ controllers }, { maxConcurrentCalls: 1, codecs });
    const held = clientOf(full.port).call('hold');
    await isHeld.opened;
    const options = { codecs, codec: 'text', busyWaitMs: 600_000 };
    const client = await fleetClient([await startOld(), full], options);
    const refusals = record('nestwire:refusal');
    const plain = client.tell('paid', 'plain');
    await until(() => refusals.length > 1);
    const confirmed = client.tell('paid', 'confirmed', { confirm: 'handled' });
    const before = refusals.length;
    await until(() => refusals.length > before + 1);
    release.open();
    await Promise.all([held, plain, confirmed]);
    expect(handled).toEqual(['plain', 'confirmed']);
  });

  test('does not take a dropped plain event as a sign of a handler', async () => {
    const link = await relayTo((await startOld()).port);
    const client = await fleetClient([link, await startOld()], { connectTimeoutMs: 600_000 });
    await client.failure('piad');
    await client.tell('piad');
    link.close();
    await client.ping();
    expect((await client.failure('piad')).code).toBe('UNIMPLEMENTED');
  });

  test('ejects nobody, and costs an old provider no other pattern', async () => {
    const ejections = record('nestwire:ejection');
    const client = await fleetClient([await startOld(), await startNew()], {
      balancer: 'least-loaded',
    });
    await repeat(100, 5, () => client.call('charge'));
    const answers = new Set();
    await repeat(60, 5, async () => answers.add(await client.call('bill')));
    expect([answers.size, ejections]).toEqual([2, []]);
  });

  test('keeps a hashKey on one provider, and goes to a standby last', async () => {
    const named = (name: string) => startHandlers({ charge: () => name });
    const [old, a, b, spare] = await Promise.all([startOld(), named('a'), named('b'), named('s')]);
    const standby = { port: spare.port, weight: 0 };
    const mixed = listedClient({ balancer: 'consistent-hash' });
    const onlyNew = listedClient({ balancer: 'consistent-hash' });
    await mixed.list([old, a, b, standby]);
    await onlyNew.list([a, b]);
    await repeat(30, 3, async (index) => {
      const options = { hashKey: `user-${index}` };
      const expected = await onlyNew.client.call('charge', null, options);
      expect(await mixed.client.call('charge', null, options)).toBe(expected);
    });
    await mixed.list([old, standby]);
    expect(await mixed.client.call('charge')).toBe('s');
  });
});

describe('a resend that meets an old provider', () => {
  async function loseReply(marks: MethodDecorator[], store?: MemoryIdempotencyStore) {
    const runs: string[] = [];
    const options = { idempotencyStore: store };
    const start = (name: string) =>
      startHandlers({ charge: [...marks, () => runs.push(name)] }, options);
    const link = await relayTo((await start('first')).port);
    const fleet = [link, await startOld(options), await start('second')];
    const client = await fleetClient(fleet, { retries: 1, connectTimeoutMs: 500 });
    link.once('reply', () => {
      link.close();
      return undefined;
    });
    return { client, runs };
  }

  test('is replayed by another provider of the same store', async () => {
    const { client, runs } = await loseReply([], new MemoryIdempotencyStore());
    expect([await client.call('charge'), runs]).toEqual([1, ['first']]);
  });

  test('does not run on another store, and its outcome stays unknown', async () => {
    const { client, runs } = await loseReply([]);
    expect([(await client.failure('charge')).outcome, runs]).toEqual(['unknown', ['first']]);
  });

  test('runs elsewhere if it is repeatable', async () => {
    const { client } = await loseReply([Repeatable()]);
    expect(await client.call('charge')).toBe(2);
  });

  test('is unknown if its provider has come back without the handler', async () => {
    const link = await relayTo((await startNew()).port);
    const client = await fleetClient([link, await startOld()], { retries: 1 });
    link.targetPort = (await startOld()).port;
    link.once('reply', () => 'cut');
    expect(await client.failure('charge')).toMatchObject({ outcome: 'unknown' });
  });
});
