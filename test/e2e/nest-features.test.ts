import { AsyncLocalStorage } from 'node:async_hooks';
import { Server, Socket } from 'node:net';
import { inspect } from 'node:util';
import {
  Catch,
  Controller,
  Inject,
  Injectable,
  ParseIntPipe,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import {
  BaseRpcContext,
  type ClientProxy,
  ClientsModule,
  CONTEXT,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  type RequestContext,
  Transport,
} from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { WIRE_TRANSPORT, WireClient, type WireContext } from 'nestwire';
import { firstValueFrom, map, of, timer } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  clientOf,
  logs,
  portOf,
  startHttp,
  startProbe,
  startProvider,
  TestClient,
  wireServer,
} from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { ProbeController } from '../support/probe.controller.js';
import { RawPeer, request } from '../support/raw-peer.js';
import { errorOf, until } from '../support/waiting.js';

@Catch()
class FallbackFilter {
  catch() {
    return of('fallback');
  }
}

@Injectable({ scope: Scope.REQUEST })
class PerCall {
  static count = 0;
  readonly number = ++PerCall.count;
  constructor(@Inject(CONTEXT) readonly request: RequestContext<unknown, WireContext>) {}
}

@Controller()
class ScopedController {
  constructor(private readonly perCall: PerCall) {}

  @MessagePattern('scoped')
  scoped() {
    return [this.perCall.number, this.perCall.request.getContext().getHeaders().get('who')];
  }
}

@Controller()
class FeatureController {
  heard: string[] = [];

  @MessagePattern(42) byNumber(@Ctx() context: WireContext) {
    return context.getPattern();
  }
  @MessagePattern({ role: 'math', cmd: 'sum' }) byObject(@Ctx() context: WireContext) {
    return context.getPattern();
  }
  @MessagePattern('nothing') nothing() {}
  @MessagePattern('later') async later() {
    return timer(1).pipe(map(() => 'late'));
  }
  @MessagePattern('wire only', WIRE_TRANSPORT) wireOnly() {
    return 'wire';
  }
  @MessagePattern('tcp only', Transport.TCP) tcpOnly() {
    return 'tcp';
  }

  @MessagePattern('enhanced')
  @UseGuards({
    canActivate: (context) => context.switchToRpc().getContext().getHeaders().has('pass'),
  })
  @UseInterceptors({ intercept: (_, next) => next.handle().pipe(map((value) => ({ value }))) })
  enhanced(@Payload('n', ParseIntPipe) n: number) {
    return n + 1;
  }

  @MessagePattern('filtered')
  @UseFilters(FallbackFilter)
  filtered() {
    throw new Error('broken');
  }

  @EventPattern('happened') first() {
    this.heard.push('first');
    throw new Error('the first failed');
  }
  @EventPattern('happened') second() {
    this.heard.push('second');
  }
}

async function start() {
  const provider = await startProvider({
    controllers: [FeatureController, ScopedController],
    providers: [PerCall],
  });
  return { ...provider, client: clientOf(provider.port) };
}

test('patterns may be numbers, or objects with keys in any order', async () => {
  const { client, port } = await start();
  expect(await client.call(42)).toBe('42');
  expect(await client.call({ cmd: 'sum', role: 'math' })).toBe('{"cmd":"sum","role":"math"}');
  const peer = await RawPeer.open(port);
  peer.write(request(1, '{ "role": "math", "cmd": "sum" }', null));
  expect(await peer.answer()).toMatchObject({ flags: 3 });
  expect(await client.failure(undefined)).toMatchObject({
    code: 'INVALID_ARGUMENT',
    outcome: 'not-run',
  });
});

test('a handler may return nothing, or a Promise of an Observable', async () => {
  const { client } = await start();
  expect([await client.collect('nothing'), await client.collect('later')]).toEqual([
    [undefined],
    ['late'],
  ]);
});

test('guards, pipes, interceptors and filters apply', async () => {
  const { client } = await start();
  expect(await client.call('enhanced', { n: '4' }, { headers: { pass: 1 } })).toEqual({ value: 5 });
  expect(await client.failure('enhanced', { n: '4' })).toMatchObject({
    code: 'PERMISSION_DENIED',
    statusCode: 403,
  });
  expect(await client.call('filtered')).toBe('fallback');
});

test('a lone value and its end are one frame, behind an interceptor too', async () => {
  const peer = await RawPeer.open((await start()).port);
  peer.write(request(1, 'enhanced', { n: 1 }, { headers: ['pass', '1'] }));
  expect(await peer.answer()).toEqual({ id: 1, flags: 3, value: { value: 2 } });
});

test('a request-scoped provider is made for each call', async () => {
  const { client } = await start();
  const [a, b] = await Promise.all(
    ['a', 'b'].map((who) => client.call('scoped', null, { headers: { who } })),
  );
  expect([a[1], b[1], Math.abs(a[0] - b[0])]).toEqual(['a', 'b', 1]);
});

test('every handler of an event runs, though one fails', async () => {
  const { client, app } = await start();
  await client.tell('happened');
  await until(() => logs.some((line) => line.includes('the first failed')));
  expect(app.get(FeatureController).heard).toEqual(['first', 'second']);
});

test('an event that nobody handles is logged, and is no error for its sender', async () => {
  const { client } = await start();
  await client.tell('nobody\n\u001b[31m');
  expect(logs).toEqual(['Dropped the event "nobody\\n\\u001b[31m". It has no handler.']);
});

test('handlers are bound by transport id, which can be changed', async () => {
  const { client } = await start();
  expect(await client.call('wire only')).toBe('wire');
  expect(await client.failure('tcp only')).toMatchObject({
    code: 'UNIMPLEMENTED',
    outcome: 'not-run',
  });
  const { port } = await startProvider({ controllers: [FeatureController] }, {}, (_, server) =>
    server.setTransportId(Transport.TCP),
  );
  expect(await clientOf(port).call('tcp only')).toBe('tcp');
});

test('a hybrid app can have two servers, and one can close alone', async () => {
  const servers = [wireServer(), wireServer()];
  const { app } = await startHttp({ controllers: [ProbeController] }, async (hybrid) => {
    for (const strategy of servers) hybrid.connectMicroservice({ strategy });
    await hybrid.startAllMicroservices();
  });
  const [main, standby] = servers.map((server) => clientOf(portOf(server)));
  await main.call('count', 'main');
  await servers[0].close();
  await standby.call('count', 'standby');
  expect(app.get(ProbeController).runs).toEqual(['main', 'standby']);
});

test('ClientsModule makes clients, and closes them with the app', async () => {
  const { port } = await startProbe();
  const options = { host: HOST, port: String(port) };
  const module = await Test.createTestingModule({
    imports: [
      ClientsModule.register([{ name: 'SYNC', customClass: WireClient, options }]),
      ClientsModule.registerAsync([
        { name: 'ASYNC', useFactory: async () => ({ customClass: WireClient, options }) },
      ]),
    ],
  })
    .setLogger({ log() {}, warn() {}, error() {} })
    .compile();
  const clients = ['SYNC', 'ASYNC'].map((name) => module.get<ClientProxy>(name));
  expect(
    await Promise.all(clients.map((client) => firstValueFrom(client.send('echo', 1)))),
  ).toEqual([1, 1]);
  const sockets = clients.map((client) => client.unwrap<Socket>());
  await module.close();
  expect(sockets.map(({ destroyed }) => destroyed)).toEqual([true, true]);
});

test('status, on and unwrap work on both sides', async () => {
  const seen: string[] = [];
  const { app, port, address } = await startProbe({}, (microservice) => {
    microservice.status.subscribe((status) => seen.push(`server ${status}`));
    microservice.on('connection', () => seen.push('server accepted'));
  });
  const client = clientOf(port);
  client.status.subscribe((status) => seen.push(`client ${status}`));
  const closed = new Promise((resolve) => client.on('close', resolve));
  const failed = new Promise((resolve) => client.on('error', resolve));
  client.on('connect', () => {
    throw new Error('a listener broke');
  });
  expect(() => client.unwrap()).toThrow('not connected');
  await client.connect();
  expect(client.unwrap()).toBeInstanceOf(Socket);
  expect(app.unwrap()).toBeInstanceOf(Server);
  await app.close();
  expect([await closed, await failed]).toMatchObject([address, { code: 'ECONNREFUSED' }]);
  expect(seen).toEqual([
    'server connected',
    'server accepted',
    'client connected',
    'client disconnected',
    'server disconnected',
  ]);
});

test('a port in use fails listen', async () => {
  const { port } = await startProbe();
  expect(await errorOf(startProbe({ port }))).toMatchObject({ code: 'EADDRINUSE' });
});

test('the processing hooks run once around each call, stream and event', async () => {
  const storage = new AsyncLocalStorage<string>();
  const ended: unknown[] = [];
  const { port } = await startProbe({}, (_, server) => {
    server.setOnProcessingStartHook(
      (_id, context: any, done) => void storage.run(context.getPattern(), done),
    );
    server.setOnProcessingEndHook((id) => ended.push([id, storage.getStore()]));
  });
  const client = clientOf(port);
  await client.call('echo');
  await client.collect('range', 3);
  await client.failure('fail', 'x');
  await client.tell('note');
  await until(() => ended.length >= 4);
  expect(ended).toEqual(
    ['echo', 'range', 'fail', 'note'].map((pattern) => [WIRE_TRANSPORT, pattern]),
  );
});

test.each<() => any>([
  () => {
    throw new Error('hook');
  },
  () => Promise.reject(new Error('hook')),
])('a hook that fails costs only its call', async (hook) => {
  const { port } = await startProbe({}, (_, server) => server.setOnProcessingStartHook(hook));
  expect(await clientOf(port).failure('echo')).toMatchObject({
    code: 'INTERNAL',
    message: 'Internal server error',
  });
});

test("headers merge: the client's, then the dispatch hook's, then the call's", async () => {
  const { port } = await startProbe();
  const client = clientOf(port, {
    headers: (pattern) => ({ a: pattern, b: 'client', c: 'client' }),
  });
  client.setOnDispatchHook((packet) => (packet.metadata = { B: 'hook', c: 'hook' }));
  expect(await client.call('headers', null, { headers: { C: 'call' } })).toEqual({
    a: 'headers',
    b: 'hook',
    c: 'call',
  });
  expect(await clientOf(port, { headers: { Fixed: true } }).call('headers')).toEqual({
    fixed: 'true',
  });
});

test("a subclass's serializeError and serializeResponse apply, and its publish works", async () => {
  class Custom extends TestClient {
    override serializeError = (error: any) => new RangeError(error.code);
    override serializeResponse = (value: unknown) => ({ value });
    override publish(packet: any, callback: any) {
      return super.publish(packet, callback);
    }
  }
  const client = new Custom({ host: HOST, port: (await startProbe()).port });
  onTestFinished(() => client.close());
  expect(await client.failure('fail', 'x')).toEqual(new RangeError('UNKNOWN'));
  const callback = vi.fn();
  client.publish({ pattern: 'echo', data: 1 }, callback);
  await until(() => callback.mock.calls.length === 2);
  expect(callback.mock.calls.flat()).toEqual([{ response: { value: 1 } }, { isDisposed: true }]);
});

test("replies and errors are delivered in the caller's own context", async () => {
  const client = clientOf((await startProbe()).port);
  const storage = new AsyncLocalStorage<number>();
  const contextOf = (id: number) =>
    new Promise((resolve) => {
      const report = () => resolve(storage.getStore());
      storage.run(id, () =>
        client.send(id % 2 ? 'echo' : 'fail', 'x').subscribe({ next: report, error: report }),
      );
    });
  expect(await Promise.all([1, 2, 3, 4].map(contextOf))).toEqual([1, 2, 3, 4]);
});

test('the context describes the call, and shows no header when it is logged', async () => {
  const { port, probe } = await startProbe();
  const client = clientOf(port);
  await client.call('count', 'hunter3', {
    headers: { authorization: 'Bearer hunter2' },
    timeoutMs: 50_000,
  });
  const [context] = probe.contexts;
  expect(context).toBeInstanceOf(BaseRpcContext);
  expect(context).toMatchObject({
    attempt: 1,
    remoteAddress: HOST,
    remotePort: client.unwrap<Socket>().localPort,
    user: undefined,
  });
  expect(context.deadline! - Date.now()).toBeCloseTo(50_000, -4);
  expect(() => (context.getHeaders() as Map<string, string>).set('a', 'b')).toThrow('read-only');
  expect(inspect(context, { depth: 9 }) + JSON.stringify(context)).not.toContain('hunter');
  expect(context.signal.aborted).toBe(false);
});
