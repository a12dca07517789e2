// Many users at once, behind code that goes on in some other request's async context. Every step of every
// request asks a provider whose token it was sent.
import {
  type ArgumentsHost,
  Controller,
  type ExecutionContext,
  Get,
  Inject,
  Injectable,
  Module,
  Param,
  Query,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { SubscribeMessage, WebSocketGateway, MessageBody } from '@nestjs/websockets';
import { Idempotent } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { Observable, of, tap } from 'rxjs';
import { io } from 'socket.io-client';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import {
  clientOf,
  controllerOf,
  startHandlers,
  startHttp,
  startProvider,
  type TestClient,
} from '../support/apps.js';
import { NEST_MAJOR } from '../support/nest.js';
import { seededRandom } from '../support/random.js';
import { SECRET, tokenFor } from '../support/tokens.js';

const USERS = Array.from({ length: 24 }, (_, index) => `user-${index}`);
const TOKENS = new Map(USERS.map((user) => [user, tokenFor(user)]));
const ownerOf = (token: unknown) => USERS.find((user) => TOKENS.get(user) === token) ?? 'nobody';

let provider: TestClient;
let random: () => number;
let answers: Promise<{ step: string; user: string; forwarded: string }>[];
const waiting: (() => void)[] = [];

beforeEach(async () => {
  const whose = (_: unknown, context: any) => ownerOf(context.getHeaders().get('authorization'));
  provider = (await startHandlers({ whose }, {}, { forwardAuthorization: true })).client;
  answers = [];
});

/** As a database pool: the callbacks run later, shuffled, in the context of whoever asked first. */
function pooled(callback: () => void) {
  waiting.splice(Math.floor(random() * (waiting.length + 1)), 0, callback);
  if (waiting.length === 1)
    setTimeout(() => waiting.splice(0).forEach((each) => each()), 1 + random() * 4);
}
const viaPool = <T>(next: () => Observable<T>) =>
  new Observable<T>((subscriber) =>
    pooled(() =>
      next().subscribe({
        next: (value) => pooled(() => subscriber.next(value)),
        error: (error) => pooled(() => subscriber.error(error)),
        // After the value, which is shuffled among other requests' callbacks.
        complete: () => pooled(() => pooled(() => subscriber.complete())),
      }),
    ),
  );

function ask(step: string, user: string) {
  answers.push(provider.call('whose').then((forwarded) => ({ step, user, forwarded })));
}

/** Requires that each of these steps has asked, and that none has sent any token but its own user's. */
async function expectOwnTokens(steps: string[]) {
  const all = await Promise.all(answers);
  expect(all.filter(({ user, forwarded }) => user !== forwarded)).toEqual([]);
  expect([...new Set(all.map(({ step }) => step))].toSorted()).toEqual(steps.toSorted());
}

/** Guards, interceptors and a pipe, which each ask and then lose the context. Odd users' methods fail. */
function enhancersOf(userOf: (execution: ArgumentsHost) => string) {
  const guard = (step: string) => ({
    canActivate(execution: ExecutionContext) {
      ask(step, userOf(execution));
      return viaPool(() => of(true));
    },
  });
  const interceptor = (step: string) => ({
    intercept(execution: ExecutionContext, next: any) {
      const onEnd = () => ask(`${step} out`, userOf(execution));
      ask(`${step} in`, userOf(execution));
      return viaPool(() => next.handle().pipe(tap({ next: onEnd, error: onEnd })));
    },
  });
  return {
    guards: UseGuards(guard('guard 1'), guard('guard 2')),
    outer: UseInterceptors(interceptor('outer')),
    inner: UseInterceptors(interceptor('inner')),
    pipe: {
      transform(user: string) {
        ask('pipe', user);
        return new Promise((resolve) => pooled(() => resolve(user)));
      },
    },
    filterThen: (answer: (host: ArgumentsHost) => unknown) =>
      UseFilters({
        catch(_: unknown, host: ArgumentsHost) {
          ask('filter', userOf(host));
          return answer(host);
        },
      }),
  };
}
const STEPS = [
  'guard 1',
  'guard 2',
  'outer in',
  'outer out',
  'inner in',
  'inner out',
  'method',
  'filter',
];

function method(user: string) {
  ask('method', user);
  if (USERS.indexOf(user) % 2) throw new Error('Declined');
  return 'ok';
}

describe.each([1, 2, 3])('with the seed %i', (seed) => {
  beforeEach(() => {
    random = seededRandom(seed);
  });

  test.each(['Express', 'Fastify'])('on %s', async (server) => {
    const userIn = (request: any) => /user-\d+/.exec(request.originalUrl ?? request.url)![0];
    const middleware = (step: string) => (request: any, _: unknown, next: () => void) => {
      ask(step, userIn(request));
      pooled(next);
    };
    const { guards, outer, inner, pipe, filterThen } = enhancersOf((host) =>
      userIn(host.getArgByIndex(0)),
    );
    const filter = filterThen((host) => host.getArgByIndex(1).send('failed'));

    @Controller()
    @filter
    class Routes {
      @Get('full/:user') @guards @inner @outer full(@Param('user', pipe) user: string) {
        return method(user);
      }
      @Get('bare') bare(@Query('user') user: string) {
        return method(user);
      }
    }
    @Controller()
    @filter
    class Scoped {
      constructor(@Inject('USER') private readonly user: string) {}
      @Get('scoped') scoped() {
        return method(this.user);
      }
    }
    @Injectable({ scope: Scope.REQUEST })
    class ScopedMiddleware {
      use(request: unknown, response: unknown, next: () => void) {
        middleware('scoped middleware')(request, response, next);
      }
    }
    const useFactory = (request: unknown) => {
      ask('factory', userIn(request));
      return userIn(request);
    };
    @Module({
      controllers: [Routes, Scoped],
      providers: [{ provide: 'USER', scope: Scope.REQUEST, inject: [REQUEST], useFactory }],
    })
    class Shop {
      configure(consumer: any) {
        consumer
          .apply(middleware('middleware 1'), ScopedMiddleware, middleware('middleware 2'))
          .forRoutes(Routes, Scoped);
      }
    }

    const adapter = server === 'Fastify' ? new FastifyAdapter() : undefined;
    const early: Promise<string>[] = [];
    const { request } = await startHttp(
      { imports: [WireAuthModule.forRoot({ secret: SECRET }), Shop] },
      (app) => {
        // These come ahead of WireAuthModule's own middleware, where the request is not known yet.
        for (let count = 0; count < 2; count++)
          app.use((_: unknown, __: unknown, next: () => void) => {
            early.push(provider.call('whose'));
            pooled(next);
          });
        for (const step of adapter ? ['hook 1', 'hook 2'] : [])
          adapter!.getInstance().addHook('preHandler', middleware(step));
      },
      adapter,
    );
    const statuses = await Promise.all(
      USERS.flatMap((user) =>
        [`/full/${user}`, `/bare?user=${user}`, `/scoped?user=${user}`].map(async (path) => {
          const { status } = await request(path, { headers: { authorization: TOKENS.get(user)! } });
          return status;
        }),
      ),
    );
    expect(new Set(statuses)).toEqual(new Set([200]));
    const own = ['pipe', 'factory', 'middleware 1', 'middleware 2', 'scoped middleware'];
    await expectOwnTokens([...STEPS, ...own, ...(adapter ? ['hook 1', 'hook 2'] : [])]);
    expect(new Set(await Promise.all(early))).toEqual(new Set(['nobody']));
  });

  test.each(['plain', 'keyed'])('in a provider, for a %s handler', async (kind) => {
    const userOf = (host: ArgumentsHost) => host.getArgByIndex(0);
    const { guards, outer, inner, filterThen } = enhancersOf(userOf);
    const key = kind === 'keyed' ? [Idempotent()] : [];
    const handler: any = [filterThen(() => of('failed')), guards, outer, ...key, inner, method];
    const hook =
      (step: string) => (execution: ExecutionContext, next: () => Observable<unknown>) => {
        ask(step, userOf(execution));
        return viaPool(next);
      };
    const hooks = NEST_MAJOR >= 12 ? ['hook 1', 'hook 2'] : [];
    const { port } = await startProvider(
      {
        imports: [WireAuthModule.forRoot({ secret: SECRET })],
        controllers: [controllerOf({ handler })],
      },
      {},
      (app) => hooks.forEach((step) => app.registerPreRequestHook(hook(step))),
    );
    const client = clientOf(port);
    await Promise.all(
      USERS.map((user) =>
        client.collect('handler', user, {
          headers: { authorization: TOKENS.get(user) },
          idempotencyKey: kind === 'keyed' ? 'k' : undefined,
        }),
      ),
    );
    await expectOwnTokens([...STEPS, ...hooks]);
  });

  test('on sockets', async () => {
    const { guards, outer, inner, pipe, filterThen } = enhancersOf((host) => host.getArgByIndex(1));
    const filter = filterThen((host) => host.getArgByIndex(0).emit('reply'));
    const onConnecting: Promise<string>[] = [];
    @WebSocketGateway()
    class Rooms {
      afterInit(server: any) {
        server.use((_: unknown, next: () => void) => pooled(next));
      }
      handleConnection() {
        onConnecting.push(provider.call('whose'));
      }
      @SubscribeMessage('join') @filter @guards @inner @outer join(
        @MessageBody(pipe) user: string,
      ) {
        return { event: 'reply', data: method(user) };
      }
    }
    const { app } = await startHttp({
      imports: [WireAuthModule.forRoot({ secret: SECRET })],
      providers: [Rooms],
    });
    const url = await app.getUrl();
    await Promise.all(
      USERS.map((user) => {
        const auth = { authorization: TOKENS.get(user) };
        const socket = io(url, { transports: ['websocket'], forceNew: true, auth });
        onTestFinished(() => void socket.close());
        return new Promise((resolve) => socket.once('reply', resolve).emit('join', user));
      }),
    );
    await expectOwnTokens([...STEPS, 'pipe']);
    expect(new Set(await Promise.all(onConnecting))).toEqual(new Set(['nobody']));
  });
});
