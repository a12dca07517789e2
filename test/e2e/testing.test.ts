import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { ModuleMetadata } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { Idempotent, MemoryIdempotencyStore, WireClient, WireContext } from 'nestwire';
import { MemorySessionStore, RequirePermissions, WireAuthModule } from 'nestwire/auth';
import {
  connectInMemory,
  createWireContext,
  type DefineTest,
  idempotencyStoreContract,
  type InMemoryOptions,
  sessionStoreContract,
} from 'nestwire/testing';
import { firstValueFrom, NEVER } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { controllerOf, startHandlers } from '../support/apps.js';
import { Counter, settled } from '../support/streams.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf, until } from '../support/waiting.js';

async function connect(metadata: ModuleMetadata, options?: InMemoryOptions) {
  const connection = await connectInMemory(
    await Test.createTestingModule(metadata).compile(),
    options,
  );
  onTestFinished(connection.close);
  const call = (...args: Parameters<typeof connection.client.send>) =>
    firstValueFrom(connection.client.send(...args));
  return { ...connection, call };
}

describe('connectInMemory', () => {
  test("attaches an app's own client, which keeps its options and asks no registry", async () => {
    const { attach } = await connect({
      controllers: [controllerOf({ tenant: (_, context) => context.getHeaders().get('tenant') })],
    });
    const registry = { watch: vi.fn() };
    const own = new WireClient({
      registry,
      service: { name: 'backend', version: '2' },
      tls: { servername: 'backend' },
      headers: async () => ({ tenant: 'acme' }),
      interceptors: [(call, next) => next({ ...call, pattern: call.pattern.toLowerCase() })],
    });
    await attach(own);
    expect(await own.call('TENANT')).toBe('acme');
    expect(registry.watch).not.toHaveBeenCalled();
    await expect(attach({} as WireClient)).rejects.toThrow('getClientToken');
  });

  test('goes through the guard, pipes, the codec and keys, with no socket', async () => {
    const sockets = () => process.getActiveResourcesInfo().filter((name) => name.includes('TCP'));
    const before = sockets();
    let runs = 0;
    const { call } = await connect(
      {
        imports: [WireAuthModule.forRoot({ secret: SECRET })],
        controllers: [
          controllerOf({
            pay: [RequirePermissions('pay'), Idempotent(), (data) => ({ data, run: ++runs })],
          }),
        ],
      },
      {
        server: { port: 1 } as object,
        configure: (app) =>
          app.useGlobalPipes({ transform: (value) => (value instanceof Date ? [value] : value) }),
      },
    );
    const options = {
      idempotencyKey: 'k',
      headers: { authorization: tokenFor('u', { permissions: ['pay'] }) },
    };
    for (const _ of [1, 2])
      expect(await call('pay', new Date(1), options)).toEqual({ data: [new Date(1)], run: 1 });
    expect((await errorOf(call('pay', 0))).code).toBe('UNAUTHENTICATED');
    expect((await errorOf(call('pay', /a/))).code).toBe('INVALID_ARGUMENT');
    expect(sockets()).toEqual(before);
  });

  test("carries streams, large payloads and deadlines, and not the caller's async context", async () => {
    const [source, own] = [new Counter(65_536, 2000), new AsyncLocalStorage()];
    const { client, call } = await connect({
      controllers: [
        controllerOf({
          export: () => source.values(),
          size: async (_, { input }) => (await buffer(input)).length,
          echo: (data) => data,
          never: () => NEVER,
          context: () => own.getStore(),
        }),
      ],
    });
    const values = client.stream('export', 0)[Symbol.asyncIterator]();
    await values.next();
    expect(await settled(() => source.made)).toBeLessThan(300);
    const large = Buffer.alloc(5_000_000, 7);
    expect(await call('size', 0, { input: Readable.from(large) })).toBe(large.length);
    expect(large.equals((await call('echo', large)) as Buffer)).toBe(true);
    expect((await errorOf(call('never', 0, { timeoutMs: 20 }))).code).toBe('DEADLINE_EXCEEDED');
    expect(await own.run('caller', () => call('context', 0))).toBeUndefined();
    await values.return!();
  });

  test('closes once, after its events, and leaves no timer', async () => {
    const timers = () =>
      process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length;
    const [heard, onModuleDestroy, before] = [vi.fn(), vi.fn(), timers()];
    const { client, close } = await connect({
      controllers: [controllerOf({ paid: heard }, EventPattern)],
      providers: [{ provide: 'hook', useValue: { onModuleDestroy } }],
    });
    client.emit('paid', 1);
    await Promise.all([close(), close()]);
    expect([heard.mock.calls.length, onModuleDestroy.mock.calls.length]).toEqual([1, 1]);
    await until(() => timers() <= before, 3000);
  });
});

test('createWireContext gives every member, and can be a parent', async () => {
  const controller = new AbortController();
  const context = createWireContext({
    headers: { Authorization: 'Bearer t', count: 2 },
    user: { sub: 'u' },
    idempotencyKey: 'k',
    input: [1, 2],
    timeoutMs: 5000,
    signal: controller.signal,
  });
  expect(context).toBeInstanceOf(WireContext);
  expect(context).toMatchObject({
    attempt: 1,
    isRecovery: false,
    remoteAddress: '127.0.0.1',
    user: { sub: 'u', roles: [], permissions: [] },
  });
  expect([
    context.getPattern(),
    context.getMetadata().count,
    context.idempotencyKey!.length,
    context.closing.aborted,
  ]).toEqual(['test', '2', 43, false]);
  expect([
    await Readable.from(context.input).toArray(),
    await context.once(vi.fn(), () => 3),
  ]).toEqual([[1, 2], 3]);
  const { client } = await startHandlers(
    {
      who: (_, each) => [
        each.getHeaders().get('authorization'),
        each.deadline! - Date.now() <= 5100,
      ],
    },
    {},
    { forwardAuthorization: true },
  );
  expect(await client.call('who', 0, { parent: context })).toEqual(['Bearer t', true]);
  controller.abort();
  expect(context.signal.aborted).toBe(true);
  const unlimited = createWireContext({ timeoutMs: Infinity });
  const { signal } = createWireContext({ timeoutMs: 1 });
  expect((await until(() => signal.reason)).code).toBe('DEADLINE_EXCEEDED');
  expect(unlimited.signal.aborted).toBe(false);
});

test('the contracts fail a store that breaks them', async () => {
  const failuresOf = async (define: (test: DefineTest) => void) => {
    const runs: Promise<string[]>[] = [];
    define((name, run) =>
      runs.push(
        run().then(
          () => [],
          () => [name],
        ),
      ));
    return (await Promise.all(runs)).flat();
  };
  const [ofStore, ofSessions] = await Promise.all([
    failuresOf((each) =>
      idempotencyStoreContract(each, (options) =>
        Object.assign(new MemoryIdempotencyStore(options), { release() {} }),
      ),
    ),
    failuresOf((each) =>
      sessionStoreContract(each, () => Object.assign(new MemorySessionStore(), { endAll() {} })),
    ),
  ]);
  expect(ofStore).toContainEqual(expect.stringContaining('a released key'));
  expect(ofSessions).toEqual([expect.stringContaining('ending all')]);
});
