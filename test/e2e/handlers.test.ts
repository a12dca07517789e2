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
  CONTEXT,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  type RequestContext,
  Transport,
} from '@nestjs/microservices';
import { WIRE_TRANSPORT, type WireContext } from 'nestwire';
import { map, of, timer } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, logs, startProvider } from '../support/apps.js';
import { RawPeer, request } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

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
  logs.length = 0;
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
