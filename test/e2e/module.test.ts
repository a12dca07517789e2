// `WireModule.forRoot`: the filter, the lifecycle and the server, in each way that an app can be made.
import { createRequire } from 'node:module';
import {
  Catch,
  type INestApplicationContext,
  type ModuleMetadata,
  NotFoundException,
  Scope,
  UseFilters,
} from '@nestjs/common';
import { APP_FILTER, NestFactory } from '@nestjs/core';
import { ClientProxyFactory, Transport } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  bindWireLifecycle,
  defineService,
  getServiceToken,
  Idempotent,
  type Registry,
  WireExceptionFilter,
  WireModule,
  WireServer,
  wireServerOptions,
} from 'nestwire';
import { connectInMemory } from 'nestwire/testing';
import { firstValueFrom, throwError } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  portOf,
  startHttp,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { NEST_MAJOR } from '../support/nest.js';
import { HOST } from '../support/ports.js';
import { errorOf, gate, until } from '../support/waiting.js';

const quietly = { abortOnError: false };
const server = { host: HOST, port: 0 };
/** The lowest Nest 11, which the suite runs on, ignores a strategy that comes from a factory. */
const takesFactories = NEST_MAJOR >= 12;

function missing(): never {
  throw new NotFoundException('no such order');
}

function closing<App extends INestApplicationContext>(app: App) {
  onTestFinished(() => app.close());
  return app;
}

const pure = async (metadata: ModuleMetadata, options: object) =>
  closing(await NestFactory.createMicroservice(moduleOf(metadata), { ...options, ...quietly }));
const hybrid = async (metadata: ModuleMetadata) =>
  closing(await NestFactory.create(moduleOf(metadata), quietly));

type Start = (metadata: ModuleMetadata, strategy: WireServer) => Promise<INestApplicationContext>;

const startHybrid =
  (options: object, ...steps: ('init' | 'connect' | 'start')[]): Start =>
  async (metadata, strategy) => {
    const app = await hybrid(metadata);
    const actions = {
      init: () => app.init(),
      connect: async () => void app.connectMicroservice({ strategy }, options),
      start: () => app.startAllMicroservices(),
    };
    for (const step of steps) await actions[step]();
    return app;
  };

const WAYS: Record<string, Start> = {
  'a pure app': async (metadata, strategy) => {
    const app = await pure(metadata, { strategy });
    await app.listen();
    return app;
  },
  'a testing module': async (metadata, strategy) => {
    const testing = await Test.createTestingModule(metadata).compile();
    const app = closing(testing.createNestMicroservice({ strategy }));
    await app.listen();
    return app;
  },
  'an app that makes the old calls too': async (metadata, strategy) => {
    const app = await pure(metadata, { strategy });
    app.useGlobalFilters(new WireExceptionFilter());
    bindWireLifecycle(app);
    await app.listen();
    return app;
  },
  'a hybrid app': startHybrid({}, 'connect', 'start', 'init'),
  'one that inherits': startHybrid({ inheritAppConfig: true }, 'connect', 'init', 'start'),
  'one that defers': startHybrid({ deferInitialization: true }, 'connect', 'start', 'init'),
  'one that connects late': startHybrid({}, 'init', 'connect', 'start'),
  'one that never calls init': startHybrid({}, 'connect', 'start'),
};

const CommonJs: typeof WireModule = createRequire(import.meta.url)('nestwire').WireModule;

describe.each([
  ...Object.entries(WAYS).map(([way, start]) => ({ way, start, Wire: WireModule })),
  { way: 'an app with the other copy', start: WAYS['a hybrid app'], Wire: CommonJs },
])('in $way', ({ start, Wire }) => {
  it('an HttpException keeps its status, and calls end before providers are destroyed', async () => {
    const steps: string[] = [];
    const began = gate();
    const handlers = controllerOf({
      missing,
      async slow(_, context) {
        began.open();
        await until(() => context.closing.aborted);
        steps.push('call ended');
      },
    });
    const pool = { provide: 'POOL', useValue: { onModuleDestroy: () => steps.push('destroyed') } };
    const strategy = wireServer({ shutdownDelayMs: 1, gracePeriodMs: 10_000 });
    const metadata = { imports: [Wire.forRoot()], controllers: [handlers], providers: [pool] };
    const app = await start(metadata, strategy);
    const client = clientOf(portOf(strategy));
    expect(await client.failure('missing')).toMatchObject({
      statusCode: 404,
      message: 'no such order',
    });
    const running = client.call('slow');
    await began.opened;
    await Promise.all([app.close(), running]);
    // The client may have dialled the closed port by now.
    const ofProvider = logs.filter((line) => !line.startsWith('No connection to'));
    expect([steps, ofProvider]).toEqual([['call ended', 'destroyed'], []]);
  });
});

it('a hybrid app enters the registry after its last onApplicationBootstrap', async () => {
  const steps: string[] = [];
  const handle = { close: async () => undefined };
  const registry: Registry = { watch: () => handle, register: () => (steps.push('in'), handle) };
  const onApplicationBootstrap = () => new Promise(setImmediate).then(() => steps.push('ready'));
  const providers = [{ provide: 'SLOW', useValue: { onApplicationBootstrap } }];
  const strategy = wireServer({ registry, service: { name: 'orders' } });
  await WAYS['a hybrid app']({ imports: [WireModule.forRoot()], providers }, strategy);
  await until(() => steps.length === 2);
  expect(steps).toEqual(['ready', 'in']);
});

describe('the filter', () => {
  const own = (...types: any[]) => {
    @Catch(...types)
    class Own {
      catch = () => throwError(() => ({ message: 'mine', statusCode: 418 }));
    }
    return new Own();
  };
  const imports = () => [WireModule.forRoot()];

  it.each(['method', 'controller', 'global', 'APP_FILTER'])(
    "comes after the app's %s filter, if that matches",
    async (place) => {
      for (const [filter, status] of [
        [own(), 418],
        [own(NotFoundException), 418],
        [own(RangeError), 404],
      ] as const) {
        const handlers = controllerOf({
          missing: place === 'method' ? [UseFilters(filter), missing] : missing,
        });
        if (place === 'controller') UseFilters(filter)(handlers);
        const providers = place === 'APP_FILTER' ? [{ provide: APP_FILTER, useValue: filter }] : [];
        const { port } = await startProvider(
          { imports: imports(), controllers: [handlers], providers },
          {},
          (app) => place === 'global' && app.useGlobalFilters(filter),
        );
        expect((await clientOf(port).failure('missing')).statusCode).toBe(status);
      }
    },
  );

  it('serves a request-scoped controller', async () => {
    const handlers = controllerOf({ missing });
    Reflect.defineMetadata('scope:options', { scope: Scope.REQUEST }, handlers);
    const { port } = await startProvider({ imports: imports(), controllers: [handlers] });
    expect((await clientOf(port).failure('missing')).statusCode).toBe(404);
  });

  it("reaches neither another app, nor the app's other transport", async () => {
    const controllers = [controllerOf({ missing })];
    const app = await hybrid({ imports: imports(), controllers });
    app.connectMicroservice({ strategy: wireServer() });
    const stock: any = app.connectMicroservice({ transport: Transport.TCP, options: server });
    await app.startAllMicroservices();
    const { port } = (stock.serverInstance ?? stock.server).server.address();
    const client = ClientProxyFactory.create({ options: { host: HOST, port } });
    onTestFinished(() => client.close());
    const masked = { message: 'Internal server error' };
    expect(await errorOf(firstValueFrom(client.send('missing', {})))).toMatchObject(masked);
    const other = await startProvider({ controllers });
    expect(await clientOf(other.port).failure('missing')).toMatchObject(masked);
  });
});

describe('the option server', () => {
  const metadata = () => ({
    imports: [WireModule.forRoot({ server })],
    controllers: [controllerOf({ missing })],
  });
  const statusFrom = async (app: INestApplicationContext) =>
    (await clientOf(portOf(app.get(WireServer))).failure('missing')).statusCode;

  it.runIf(takesFactories)('is handed to a pure app and to a hybrid one', async () => {
    const app = await pure(metadata(), wireServerOptions());
    await app.listen();
    const both = await hybrid(metadata());
    both.connectMicroservice(wireServerOptions());
    await both.init();
    await both.startAllMicroservices();
    expect([await statusFrom(app), await statusFrom(both)]).toEqual([404, 404]);
    await Promise.all([app.close(), both.close()]);
    expect(logs).toEqual([]);
  });

  it.runIf(takesFactories)('needs the module', async () => {
    await expect(pure({}, wireServerOptions())).rejects.toThrow(/needs WireModule.forRoot/);
  });

  it.skipIf(takesFactories)('says what to write on an older Nest', async () => {
    const app = await pure(metadata(), wireServerOptions());
    await expect(app.listen()).rejects.toThrow('{ strategy: app.get(WireServer) }');
  });

  it('can be handed over by hand', async () => {
    const app = await hybrid(metadata());
    app.connectMicroservice({ strategy: app.get(WireServer) });
    await app.startAllMicroservices();
    expect(await statusFrom(app)).toBe(404);
  });

  it('is missed aloud if nobody starts it', async () => {
    const { app } = await startHttp(metadata());
    await until(() => logs.length > 0);
    await app.close();
    expect(logs).toEqual([expect.stringContaining('Pass wireServerOptions()')]);
  });

  it("leaves the app's own WireServer provider alone when it is left out", async () => {
    const useValue = wireServer();
    const app = await hybrid({
      imports: [WireModule.forRootAsync({ useFactory: async () => ({}) })],
      providers: [{ provide: WireServer, useValue }],
    });
    expect(app.get(WireServer)).toBe(useValue);
  });

  it('is followed by connectInMemory', async () => {
    const testing = await Test.createTestingModule({
      // With this delay, closing would outlast the test.
      imports: [
        WireModule.forRoot({ server: { ...server, wildcards: true, shutdownDelayMs: 300_000 } }),
      ],
      controllers: [controllerOf({ 'order.*': [Idempotent(), missing] })],
    }).compile();
    const { client, close } = await connectInMemory(testing);
    onTestFinished(close);
    const error = await errorOf(client.call('order.find', 1, { idempotencyKey: 'k' }));
    expect(error.statusCode).toBe(404);
    expect(await testing.get(WireServer).forgetKey('order.find', 'k')).toBe(true);
  });
});

describe('the module', () => {
  class Factory {
    create = async () => ({ server });
  }
  const imports = [moduleOf({ providers: [Factory], exports: [Factory] })];

  it.each([
    ['useFactory', { imports, inject: [Factory], useFactory: (made: Factory) => made.create() }],
    ['useClass', { useClass: Factory }],
    ['useExisting', { imports, useExisting: Factory }],
  ])('takes its options from %s, and its server reaches every module', async (_, options) => {
    const user = { provide: 'USER', inject: [WireServer], useFactory: (made: unknown) => [made] };
    const app = await hybrid({
      imports: [moduleOf({ providers: [user] }), WireModule.forRootAsync(options)],
    });
    expect(app.get('USER')).toEqual([expect.any(WireServer)]);
  });

  it('does not make what register provides global', async () => {
    const contract = defineService<{ get(): number }>('prices', { get: 'call' });
    const user = { provide: 'USER', inject: [getServiceToken(contract)], useFactory: () => 1 };
    const both = () => [WireModule.forRoot(), WireModule.register([{ contract }])];
    await hybrid({ imports: both(), providers: [user] });
    const outside = hybrid({ imports: [...both(), moduleOf({ providers: [user] })] });
    await expect(outside).rejects.toThrow(/can't resolve/);
  });

  it('is refused the second time', async () => {
    const twice = [WireModule.forRoot(), moduleOf({ imports: [WireModule.forRoot()] })];
    await expect(hybrid({ imports: twice })).rejects.toThrow(/more than once/);
  });

  it.each<[any, RegExp]>([
    [{ port: 1 }, /unknown option "port"/],
    [{ idempotency: { revive() {} } }, /"idempotency".*unknown option "revive"/],
    [{ idempotency: { ttlMs: 0 } }, /"ttlMs" must be/],
    [{ database: { transaction() {} } }, /"database" must come from an adapter/],
    [{ database: { transaction() {}, dialect: 'mysql', poolSize: 0 } }, /poolSize/],
    [{ keyTable: { prune: false } }, /needs the option "database"/],
  ])('refuses %j', async (options, message) => {
    expect(() => WireModule.forRoot(options)).toThrow(message);
    const later = WireModule.forRootAsync({ useFactory: () => options });
    await expect(hybrid({ imports: [later] })).rejects.toThrow(message);
  });

  it('refuses async options that give no options', () => {
    expect(() => WireModule.forRootAsync({})).toThrow(/give one of/);
    expect(() => WireModule.forRootAsync({ server } as any)).toThrow(/unknown option "server"/);
  });
});
