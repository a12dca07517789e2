import { setTimeout as sleep } from 'node:timers/promises';
import { Body, Controller, Post } from '@nestjs/common';
import { MessagePattern, Payload } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { WireAuthModule } from 'nestwire/auth';
import { expect, test } from 'vitest';
import { clientOf, startHttp, startProvider, TestClient } from '../support/apps.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { gate } from '../support/waiting.js';
import { startGuarded } from './guarded-app.js';

@Controller()
class HopController {
  gate = gate();
  afterwards?: Promise<unknown>;

  constructor(private readonly next: TestClient) {}

  @Post()
  async gateway(@Body() { pauseMs }: any) {
    await sleep(pauseMs);
    return this.next.call('hop', 10 - pauseMs);
  }

  @Post('later')
  @MessagePattern('later')
  later() {
    this.afterwards = this.gate.opened.then(() => this.next.failure('sub'));
  }

  @MessagePattern('hop')
  async hop(@Payload() pauseMs: number) {
    await sleep(pauseMs);
    return this.next.call('sub');
  }

  @MessagePattern('as service')
  asService() {
    return this.next.call('sub', null, { headers: { authorization: tokenFor('service') } });
  }
}

const hopTo = (port: number, forwardAuthorization = true) => ({
  imports: [WireAuthModule.forRoot({ secret: SECRET })],
  controllers: [HopController],
  providers: [{ provide: TestClient, useValue: clientOf(port, { forwardAuthorization }) }],
});

test.each([
  ['Express', () => undefined],
  ['Fastify', () => new FastifyAdapter()],
])(
  'tokens go from %s to a provider and on to the next, and concurrent users never mix',
  async (_, adapter) => {
    const middle = await startProvider(hopTo((await startGuarded({ secret: SECRET })).port));
    const { request } = await startHttp(
      hopTo(middle.port),
      (app) => app.setGlobalPrefix('api'),
      adapter(),
    );
    const users = Array.from({ length: 60 }, (__, index) => ({ sub: `user ${index}` }));
    const ask = async ({ sub }: { sub: string }, index: number) => {
      const body = JSON.stringify({ pauseMs: index % 10, padding: 'x'.repeat(index * 1500) });
      return (
        await request('/api', {
          method: 'POST',
          body,
          headers: { authorization: tokenFor(sub), 'content-type': 'application/json' },
        })
      ).body;
    };
    for (let round = 0; round < 2; round++)
      expect(await Promise.all(users.map(ask))).toEqual(users);
  },
);

test("it is off by default, and a call's own header wins", async () => {
  const { port } = await startGuarded({ secret: SECRET });
  const headers = { authorization: tokenFor('u') };
  expect(
    await clientOf((await startProvider(hopTo(port, false))).port, { headers }).failure('hop', 0),
  ).toMatchObject({ statusCode: 401, outcome: 'ran' });
  expect(
    await clientOf((await startProvider(hopTo(port))).port, { headers }).call('as service'),
  ).toEqual({ sub: 'service' });
});

test("work that outlives its request does not keep the user's token", async () => {
  const { port } = await startGuarded({ secret: SECRET });
  const headers = { authorization: tokenFor('u') };
  const [provider, gateway] = [await startProvider(hopTo(port)), await startHttp(hopTo(port))];
  await clientOf(provider.port, { headers }).call('later');
  await gateway.request('/later', { method: 'POST', headers });
  for (const hop of [provider.app.get(HopController), gateway.app.get(HopController)]) {
    hop.gate.open();
    expect(await hop.afterwards).toMatchObject({ statusCode: 401 });
  }
});
