import { Injectable, ParseIntPipe, UseGuards, ValidationPipe } from '@nestjs/common';
import { Ctx, Payload } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { IsString } from 'class-validator';
import {
  defineService,
  getClientToken,
  Idempotent,
  InjectService,
  type Remote,
  type WireContext,
  WireExceptionFilter,
  WireModule,
  WireService,
} from 'nestwire';
import { lastValueFrom, type Observable, range, toArray } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, startProvider } from '../support/apps.js';
import { HOST } from '../support/ports.js';

class Note {
  @IsString() text!: string;
}

interface ToolsApi {
  join(a: string, b?: string, separator?: string): string;
  double(value: number): Promise<number>;
  save(folder: string, note: Note): number;
  countTo(limit: number): Observable<number>;
  tenant(): string;
  locked(): void;
}

const Tools = defineService<ToolsApi>('tools', {
  join: 'call',
  double: 'call',
  save: 'call',
  countTo: 'stream',
  tenant: 'call',
  locked: 'call',
});

@WireService(Tools)
class ToolsController implements ToolsApi {
  saves = 0;
  join(a: string, b = 'b', separator = '+') {
    return a + separator + b;
  }
  async double(@Payload(ParseIntPipe) value: number) {
    return value * 2;
  }
  @Idempotent() save(_folder: string, _note: Note) {
    return ++this.saves;
  }
  countTo(limit: number) {
    return range(1, limit);
  }
  tenant(@Ctx() context?: WireContext) {
    return [...context!.getHeaders().values()].join();
  }
  @UseGuards({ canActivate: () => false }) locked() {}
  notListed() {}
}

@Injectable()
class Consumer {
  constructor(@InjectService(Tools) readonly tools: Remote<ToolsApi>) {}
}

async function start(
  register = (port: number) => WireModule.register([{ contract: Tools, host: HOST, port }]),
) {
  const { port } = await startProvider({ controllers: [ToolsController] }, {}, (app) =>
    app.useGlobalPipes(new ValidationPipe()).useGlobalFilters(new WireExceptionFilter()),
  );
  const module = await Test.createTestingModule({
    imports: [register(port)],
    providers: [Consumer],
  }).compile();
  onTestFinished(() => module.close());
  return { port, module, tools: module.get(Consumer).tools };
}

test('methods take several arguments, and keep their defaults', async () => {
  const { tools } = await start();
  expect([
    await tools.join('a'),
    await tools.join('a', 'c', '-'),
    await tools.join('a', undefined, '/'),
  ]).toEqual(['a+b', 'a-c', 'a/b']);
  expect(new ToolsController().join('x')).toBe('x+b');
});

test('a stream is an Observable', async () => {
  expect(await lastValueFrom((await start()).tools.countTo(3).pipe(toArray()))).toEqual([1, 2, 3]);
});

test('pipes see each argument, and guards and @Idempotent apply', async () => {
  const { tools } = await start();
  expect(await tools.double('21' as never)).toBe(42);
  await expect(tools.save('f', { text: 1 } as never)).rejects.toMatchObject({
    statusCode: 400,
    message: 'text must be a string',
  });
  await expect(tools.locked()).rejects.toMatchObject({ statusCode: 403, pattern: 'tools.locked' });
  const once = tools.withOptions({ idempotencyKey: 'k' });
  expect([
    await once.save('f', { text: 'a' }),
    await once.save('f', { text: 'a' }),
    await tools.save('f', { text: 'a' }),
  ]).toEqual([1, 1, 2]);
});

test('options add up, and leave the original alone', async () => {
  const { tools } = await start();
  expect(
    await tools
      .withOptions({ headers: { a: 1 } })
      .withOptions({ headers: { b: 2 } })
      .tenant(),
  ).toBe('1,2');
  expect(await tools.tenant()).toBe('');
});

test('send reaches the listed methods and no others, and cannot fill in a context', async () => {
  const client = clientOf((await start()).port);
  expect(await client.call('tools.join', ['x', 'y'])).toBe('x+y');
  expect(await client.call('tools.tenant', ['not a context'])).toBe('');
  expect(await client.failure('tools.notListed', [])).toMatchObject({ code: 'UNIMPLEMENTED' });
  expect(await client.failure('tools.join', 'xy')).toMatchObject({
    statusCode: 400,
    outcome: 'not-run',
  });
});

test('registerAsync works, the service is named after its contract, and the client closes with the app', async () => {
  const close = vi.fn(async () => undefined);
  const { tools, module } = await start((port) =>
    WireModule.registerAsync([
      {
        contract: Tools,
        imports: [
          {
            module: class Settings {},
            providers: [{ provide: 'PORT', useValue: port }],
            exports: ['PORT'],
          },
        ],
        inject: ['PORT'],
        useFactory: async (injected: number) => ({
          service: { version: '2' },
          registry: {
            watch: (service, onChange) => (
              onChange(
                service.name === 'tools'
                  ? [{ ...service, host: HOST, port: injected, weight: 1 }]
                  : [],
              ),
              { close }
            ),
          },
        }),
      },
    ]),
  );
  expect(await tools.double(1)).toBe(2);
  const socket = module.get(getClientToken(Tools)).unwrap();
  await module.close();
  expect([socket.destroyed, close.mock.calls.length]).toEqual([true, 1]);
});

test('a contract that cannot work is refused', () => {
  expect(() => defineService('a', { withOptions: 'call' })).toThrow('cannot have a method named');
  expect(() => defineService('a', { get: 'unary' })).toThrow("'call' or 'stream'");
  expect(() => WireService(Tools)(class Empty {} as never)).toThrow('Empty has no method "join"');
});
