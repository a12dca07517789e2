// What `WireModule.forRoot` gives `@Idempotent`: defaults, a tenant, and a database with its key table.
import { type ModuleMetadata, UseGuards, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, RpcException, Transport } from '@nestjs/microservices';
import {
  Idempotent,
  type IdempotentOptions,
  type WireContext,
  WireModule,
  type WireModuleOptions,
} from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  effectiveOptions,
  readDeclaredOptions,
} from '../../packages/transport/once/keys/key-options.js';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  startHttp,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { smallDatabase } from '../support/small-database.js';
import { errorOf, gate, until } from '../support/waiting.js';

const keyTable = new KeyTable({ dialect: 'sqlite' });
const withKey = { idempotencyKey: 'k' };

function counter() {
  let runs = 0;
  return () => ++runs;
}

async function start(options: WireModuleOptions, metadata: ModuleMetadata) {
  const provider = await startProvider({ ...metadata, imports: [WireModule.forRoot(options)] });
  return { ...provider, client: clientOf(provider.port) };
}

const serve = (options: WireModuleOptions, handlers: Parameters<typeof controllerOf>[0] = {}) =>
  start(options, { controllers: [controllerOf(handlers)] });

describe('defaults', () => {
  it("hold for one app, and give way to a handler's own values", async () => {
    const controllers = [
      controllerOf({
        plain: [Idempotent(), () => 'ran'],
        own: [Idempotent({ required: false }), () => 'ran'],
      }),
    ];
    const strict = await start({ idempotency: { required: true } }, { controllers });
    const loose = await start({}, { controllers });
    expect((await strict.client.failure('plain')).statusCode).toBe(400);
    expect(await strict.client.call('own')).toBe('ran');
    expect(await loose.client.call('plain')).toBe('ran');
  });

  it('can find the key, and release it after an error', async () => {
    const count = counter();
    const failOnce = () => {
      const run = count();
      if (run === 1) throw new RpcException('not yet');
      return run;
    };
    const { client } = await serve(
      { idempotency: { key: (order) => order.id, onError: 'release' } },
      { create: [Idempotent(), failOnce] },
    );
    await client.failure('create', { id: 1 });
    expect(await client.call('create', { id: 1 })).toBe(2);
    expect(await client.call('create', { id: 1 })).toBe(2);
  });

  const defaults = {
    transactional: true,
    isolationLevel: 'serializable',
    onError: 'replay',
    onAbandoned: 'run',
  } as const;
  const asInTable = { onError: undefined, onAbandoned: 'fail' };
  const asInStore = { ...defaults, transactional: false, isolationLevel: undefined };

  it.each<[IdempotentOptions, object]>([
    [{}, { ...defaults, ...asInTable }],
    [{ keyTable }, { ...asInStore, ...asInTable }],
    [{ transactional: false }, asInStore],
    [{ onError: 'replay' }, asInStore],
    [{ onAbandoned: 'run' }, asInStore],
  ])('are left out where they cannot apply: %#', (own, expected) => {
    expect(effectiveOptions(readDeclaredOptions(own), defaults)).toMatchObject(expected);
  });

  it.each<[IdempotentOptions, RegExp]>([
    [{ transactional: true, keyTable }, /Leave "keyTable" out/],
    [{ transactional: true, onError: 'replay' }, /Leave "onError" out/],
    [{ transactional: true, onError: () => 'release' }, /Leave "onError" out/],
    [{ transactional: true, onAbandoned: 'run' }, /Leave "onAbandoned" out/],
    [{ transactional: false, transactionTimeoutMs: 5 }, /"transactionTimeoutMs" is only for/],
    [{ keyTable, revive: () => 1 }, /"revive" is only for/],
  ])('do not excuse a contradiction on one decorator: %#', (own, message) => {
    expect(() => Idempotent(own)).toThrow(message);
  });

  it('fail the start if a handler lacks the transaction that it counts on', async () => {
    const controllers = [controllerOf({ pay: [Idempotent({ transactional: true }), counter()] })];
    await expect(startProvider({ controllers })).rejects.toThrow(/"pay".*has no database/);
    await expect(start({}, { controllers })).rejects.toThrow(/has no database/);
    const stray = serve({}, { pay: [Idempotent({ isolationLevel: 'serializable' }), counter()] });
    await expect(stray).rejects.toThrow(/"isolationLevel", but is not transactional/);
  });

  it.each([{ transactional: true }, { required: true }])(
    'keep another transport from running a handler: %j',
    async (idempotency) => {
      const root = moduleOf({
        imports: [WireModule.forRoot({ idempotency })],
        controllers: [controllerOf({ pay: [Idempotent(), counter()] })],
      });
      const options = { host: HOST, port: 0 };
      const app: any = await NestFactory.createMicroservice(root, {
        transport: Transport.TCP,
        options,
      });
      onTestFinished(() => app.close());
      await app.listen();
      const { port } = (app.serverInstance ?? app.server).server.address();
      const client = ClientProxyFactory.create({ options: { host: HOST, port } });
      onTestFinished(() => client.close());
      await errorOf(firstValueFrom(client.send('pay', {})));
      expect(logs.join()).toContain('through another transport');
    },
  );
});

describe("the module's scope", () => {
  function setUser(execution: any) {
    const context = execution.switchToRpc().getContext();
    context.user = JSON.parse(context.getHeaders().get('user'));
    return true;
  }
  const guard = UseGuards({ canActivate: setUser });
  const interceptor = UseInterceptors({
    intercept: (execution: any, next: any) => (setUser(execution), next.handle()),
  });
  const idempotency = { scope: (_: unknown, { user }: WireContext) => (user as any).tenant };
  const as = (user: object) => ({ ...withKey, headers: { user: JSON.stringify(user) } });
  const ann = { tenant: 'north', sub: 'ann' };

  it.each([
    ['a guard', guard],
    ['an interceptor', interceptor],
  ])('keeps tenants apart, and the users that %s sets', async (_, signIn) => {
    const { client } = await serve(
      { idempotency },
      {
        plain: [signIn, Idempotent(), counter()],
        own: [signIn, Idempotent({ scope: () => 'all' }), counter()],
      },
    );
    const users = [
      ann,
      { tenant: 'south', sub: 'ann' },
      { tenant: 'north', sub: 'bob' },
      { tenant: 'northa', sub: 'nn' },
    ];
    const replies = [];
    for (const user of [...users, ...users])
      replies.push([
        await client.call('plain', 1, as(user)),
        await client.call('own', 1, as(user)),
      ]);
    expect(replies).toEqual([1, 2, 3, 4, 1, 2, 3, 4].map((run) => [run, 1]));
  });

  it('refuses a keyed call that has no tenant', async () => {
    const { client } = await serve({ idempotency }, { pay: [guard, Idempotent(), counter()] });
    await client.failure('pay', 1, as({ sub: 'ann' }));
    expect(logs.join()).toContain('`idempotency.scope` returned nothing');
    expect(await client.call('pay', 1, as(ann))).toBe(1);
  });

  it('is refused if it is async, even if it rejects', async () => {
    const scope: any = () => Promise.reject(new Error('no such tenant'));
    const { client, server } = await serve(
      { idempotency: { scope } },
      { pay: [Idempotent(), counter()], own: [Idempotent({ scope }), counter()] },
    );
    for (const pattern of ['pay', 'own']) {
      await client.failure(pattern, 1, withKey);
      expect(logs.splice(0).join()).toContain('`scope` returned a Promise');
      await expect(server.forgetKey(pattern, 'k', { user: ann })).rejects.toThrow(/a Promise/);
    }
  });

  it('is followed by forgetKey, from the user or as it is given', async () => {
    const { client, server } = await serve(
      { idempotency },
      { pay: [guard, Idempotent(), counter()] },
    );
    const forget = (options: object) => server.forgetKey('pay', 'k', options);
    await client.call('pay', 1, as(ann));
    expect(await forget({ user: { ...ann, tenant: 'south' } })).toBe(false);
    expect(await forget({ scope: 'north' })).toBe(false);
    await expect(forget({ user: { sub: 'ann' } })).rejects.toThrow(/Give the option "scope"/);
    await expect(forget({})).rejects.toThrow(/Give the option "scope"/);
    expect(await forget({ user: ann })).toBe(true);
    expect(await client.call('pay', 1, as(ann))).toBe(2);
    expect(await forget({ user: { sub: 'ann' }, scope: 'north' })).toBe(true);
  });
});

describe('the database', () => {
  const isPruning = (sql: string) => /^(SELECT id|DELETE).*expires_at/is.test(sql.trim());

  /** A handler that commits its key with `context.once`. */
  function inTable({ database }: ReturnType<typeof smallDatabase>, ttlMs?: number) {
    const count = counter();
    const options = { isolationLevel: undefined, timeoutMs: 5000 };
    const pay = (_: unknown, context: WireContext) =>
      database.transaction((query) => context.once(query, async () => count()), options);
    return { pay: [Idempotent({ keyTable, ttlMs }), pay] as [MethodDecorator, typeof pay] };
  }

  it('has its table before a hybrid app that is not initialized takes calls', async () => {
    const { database, tables } = smallDatabase();
    const imports = [WireModule.forRoot({ database, keyTable: { table: 'my_keys' } })];
    const app = await NestFactory.create(moduleOf({ imports }));
    onTestFinished(() => app.close());
    app.connectMicroservice({ strategy: wireServer() });
    await app.startAllMicroservices();
    expect(tables()).toEqual(['my_keys']);
  });

  it('has its table in an app with no server', async () => {
    const { database, tables } = smallDatabase();
    await startHttp({ imports: [WireModule.forRoot({ database })] });
    expect([tables(), logs]).toEqual([['nestwire_keys'], []]);
  });

  it('fails the start if the table cannot be made', async () => {
    const { database } = smallDatabase(() => Promise.reject(new Error('no rights')));
    await expect(serve({ database })).rejects.toThrow(/create its key table.*no rights/);
  });

  it("must have its table if create is off, which the app's onModuleInit may make", async () => {
    const { database, sqlite, tables } = smallDatabase();
    const options = { database, keyTable: { create: false } };
    await expect(serve(options)).rejects.toThrow(/"keyTable.create" is false.*nestwire_keys/);
    expect(tables()).toEqual([]);
    const useValue = { onModuleInit: () => sqlite.exec(keyTable.schema) };
    await start(options, { providers: [{ provide: 'MIGRATIONS', useValue }] });
  });

  it('is pruned unless that is off, and a failure is only logged', async () => {
    const [kept, pruned] = [smallDatabase(), smallDatabase()];
    const broken = smallDatabase((sql) => isPruning(sql) && Promise.reject(new Error('gone')));
    const rowsOf = ({ sqlite }: typeof kept) => sqlite.prepare('SELECT * FROM nestwire_keys').all();
    for (const each of [kept, pruned]) {
      const options = { database: each.database, keyTable: { prune: false } };
      const { client } = await serve(options, inTable(each, 1));
      await client.call('pay', 1, withKey);
    }
    await serve({ database: pruned.database });
    await serve({ database: broken.database });
    await until(() => rowsOf(pruned).length === 0 && logs.length > 0);
    expect(rowsOf(kept)).toHaveLength(1);
    expect(logs).toEqual([expect.stringMatching(/Could not delete expired.*gone/)]);
  });

  it('has no pruning under way when providers are destroyed', async () => {
    const steps: string[] = [];
    const [reached, held] = [gate(), gate()];
    const { database } = smallDatabase(async (sql) => {
      if (!isPruning(sql)) return;
      reached.open();
      await held.opened;
      steps.push('pruned');
    });
    const useValue = { onModuleDestroy: () => steps.push('destroyed') };
    const { app, server } = await start(
      { database },
      { providers: [{ provide: 'POOL', useValue }] },
    );
    await reached.opened;
    const closed = app.close();
    await server.close();
    await new Promise(setImmediate);
    held.open();
    await closed;
    expect([steps, logs]).toEqual([['pruned', 'destroyed'], []]);
  });

  it('is used by forgetKey', async () => {
    const small = smallDatabase();
    const { client, server } = await serve({ database: small.database }, inTable(small));
    await client.call('pay', 1, withKey);
    // A handler that has become transactional finds the same row.
    const moved = await serve(
      { database: small.database },
      { pay: [Idempotent({ transactional: true }), counter()] },
    );
    expect(await moved.server.forgetKey('pay', 'k')).toBe(true);
    expect(await client.call('pay', 1, withKey)).toBe(2);
    expect(await server.forgetKey('pay', 'k')).toBe(true);
    expect(await server.forgetKey('pay', 'k')).toBe(false);
  });

  it('gets a warning if its pool has one connection', async () => {
    const database = { ...smallDatabase().database, dialect: 'postgres' } as const;
    await NestFactory.create(moduleOf({ imports: [WireModule.forRoot({ database })] }));
    expect(logs).toEqual([expect.stringContaining('none can be left free')]);
  });
});
