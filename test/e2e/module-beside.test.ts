// `WireModule.forRoot` and `client.call` beside issuers, subclasses, typed services and HTTP routes.
import { type ArgumentsHost, Catch, Controller, Get, NotFoundException } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { MessagePattern } from '@nestjs/microservices';
import {
  defineService,
  Idempotent,
  WireClient,
  type WireContext,
  WireModule,
  WireService,
} from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { throwError } from 'rxjs';
import { expect, it, onTestFinished } from 'vitest';
import {
  clientOf,
  controllerOf,
  portOf,
  startHttp,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { sqliteShop } from '../support/transactional.js';

const issuerOf = (issuer: string) => ({ issuer, audience: 'shop', secret: SECRET + issuer });

it('keeps tenants, users and issuers apart, across the move from issuer to issuers', async () => {
  const { database } = sqliteShop();
  const scope = (_: unknown, { user }: WireContext) => user!.tenant as string;
  let runs = 0;
  async function deploy(auth: object) {
    const root = WireModule.forRoot({ database, idempotency: { scope, transactional: true } });
    const { port } = await startProvider({
      imports: [WireAuthModule.forRoot(auth), root],
      controllers: [controllerOf({ pay: [Idempotent(), () => ++runs] })],
    });
    const client = clientOf(port);
    return (iss: string, sub: string, tenant: string) => {
      const authorization = tokenFor(sub, { iss, aud: 'shop', tenant }, SECRET + iss);
      return client.call('pay', 0, { idempotencyKey: 'k', headers: { authorization } });
    };
  }
  const before = await deploy(issuerOf('staff'));
  const after = await deploy({ issuers: [issuerOf('staff'), issuerOf('partner')] });
  expect([
    await before('staff', 'ann', 'north'),
    await before('staff', 'ann', 'south'),
    await after('staff', 'ann', 'north'),
    await after('staff', 'ann', 'south'),
    await after('staff', 'bob', 'north'),
    await after('partner', 'ann', 'north'),
    await before('staff', 'bob', 'north'),
  ]).toEqual([1, 2, 1, 2, 3, 4, 3]);
});

it('gives its defaults to inherited handlers, and to typed services', async () => {
  let runs = 0;
  class Base {
    @MessagePattern('inherited')
    @Idempotent()
    inherited() {
      return ++runs;
    }
  }
  @Controller()
  class Plain extends Base {}
  class Placing {
    @Idempotent()
    place() {
      return ++runs;
    }
  }
  @WireService(defineService<{ place(): number }>('orders', { place: 'call' }))
  class Typed extends Placing {}
  const scope = (_: unknown, context: WireContext) => context.getHeaders().get('tenant')!;
  const idempotency = { scope, required: true, transactional: true };
  const imports = [WireModule.forRoot({ idempotency, database: sqliteShop().database })];
  const client = clientOf((await startProvider({ imports, controllers: [Plain, Typed] })).port);
  const replies = [];
  for (const pattern of ['inherited', 'orders.place']) {
    replies.push((await client.failure(pattern, [])).code);
    for (const tenant of ['north', 'south', 'north'])
      replies.push(await client.call(pattern, [], { idempotencyKey: 'k', headers: { tenant } }));
  }
  expect(replies).toEqual(['INVALID_ARGUMENT', 1, 2, 1, 'INVALID_ARGUMENT', 3, 4, 3]);
});

it("passes its caller's token and deadline on through client.call", async () => {
  const inner = controllerOf({
    inner: (_, context) => [
      context.getHeaders().get('authorization'),
      context.deadline - Date.now(),
    ],
  });
  const { port } = await startProvider({ controllers: [inner] });
  const onward = new WireClient({ host: HOST, port, forwardAuthorization: true });
  onTestFinished(() => onward.close());
  const outer = await startProvider({
    imports: [WireModule.forRoot({ database: sqliteShop().database })],
    controllers: [
      controllerOf({ outer: [Idempotent({ transactional: true }), () => onward.call('inner')] }),
    ],
  });
  const client = clientOf(outer.port);
  const tokens = ['ann', 'bob', 'cy'].map((sub) => tokenFor(sub));
  const replies = await Promise.all(
    tokens.map((authorization) =>
      client.call('outer', 0, { timeoutMs: 20_000, headers: { authorization } }),
    ),
  );
  expect(replies.map(([token]) => token)).toEqual(tokens);
  for (const [, remainingMs] of replies) expect(remainingMs).toBeLessThanOrEqual(20_000);
});

@Catch()
class CatchAll {
  catch(_: unknown, host: ArgumentsHost) {
    if (host.getType() === 'rpc') return throwError(() => ({ message: 'mine', statusCode: 418 }));
    host.switchToHttp().getResponse().status(418).end();
    return undefined;
  }
}

it.each([
  [[], true, [404, 404]],
  [[CatchAll], true, [418, 418]],
  [[CatchAll], false, [418, 404]],
])('leaves HTTP routes to their filters (%#)', async (filters, inheritAppConfig, statuses) => {
  @Controller()
  class Both {
    @Get('missing')
    @MessagePattern('missing')
    missing() {
      throw new NotFoundException();
    }
  }
  const strategy = wireServer();
  const providers = filters.map((useClass) => ({ provide: APP_FILTER, useClass }));
  const { app } = await startHttp(
    { imports: [WireModule.forRoot()], controllers: [Both], providers },
    (each) => each.connectMicroservice({ strategy }, { inheritAppConfig }),
  );
  await app.startAllMicroservices();
  const { status } = await fetch(`${await app.getUrl()}/missing`);
  const { statusCode } = await clientOf(portOf(strategy)).failure('missing');
  expect([status, statusCode]).toEqual(statuses);
});
