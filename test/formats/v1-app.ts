import { Controller } from '@nestjs/common';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import type { Redis } from 'ioredis';
import { Idempotent } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { RedisIdempotencyStore, RedisSessionStore } from 'nestwire/redis';
import { startProvider } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

/** The app that made the fixtures. The names here are part of their keys. */
@Controller()
export class Billing {
  runs = 0;

  @MessagePattern('charge')
  @Idempotent({ scope: () => 'tenant' })
  charge() {
    return { run: ++this.runs, at: new Date(1000), cents: 5n };
  }

  @MessagePattern('decline')
  @Idempotent()
  decline() {
    throw new RpcException({ statusCode: 402, message: `Declined ${++this.runs}` });
  }

  @MessagePattern('count')
  count() {
    return ++this.runs;
  }

  @EventPattern('paid')
  @Idempotent()
  ship() {
    this.runs++;
  }
}

export const PAYLOAD = {
  b: [1.5, 'ż', null, true],
  a: new Map([[1n, new Set([new Date(5)])]]),
  c: Buffer.of(1),
  d: new Int8Array([2]),
};

export function startBilling(redis: Redis) {
  const auth = WireAuthModule.forRoot({
    secret: SECRET,
    global: false,
    sessions: new RedisSessionStore(redis),
  });
  return startProvider(
    { imports: [auth], controllers: [Billing] },
    {
      service: { name: 'billing', group: 'eu' },
      idempotencyStore: new RedisIdempotencyStore(redis),
    },
  );
}
