import { Controller, UseFilters, UseGuards } from '@nestjs/common';
import { Ctx, MessagePattern, RpcException } from '@nestjs/microservices';
import type { Redis } from 'ioredis';
import { Idempotent, type WireContext } from 'nestwire';
import { Public, WireAuthModule } from 'nestwire/auth';
import { RedisIdempotencyStore, RedisSessionStore } from 'nestwire/redis';
import { throwError } from 'rxjs';
import { startProvider } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

export const KEY = { idempotencyKey: 'key' };
export const ROWS = Array.from({ length: 9 }, (_, id) => ({ id: id + 60, at: new Date(1500) }));
export const PLAIN = { at: 2 ** 40, big: 2n ** 60n, on: new Date(1000), bytes: Buffer.of(1) };

/** It changes the payload, so that a record has both fingerprints. */
const stamping = {
  canActivate: (execution: any) => Boolean((execution.getArgs()[0].stamp = Math.random())),
};

/** The app that made the fixtures of release 0.2. The names here are part of their keys. */
@Controller()
@Public()
export class Ledger {
  runs = 0;

  @MessagePattern('rows')
  @UseGuards(stamping)
  @Idempotent()
  rows() {
    return (this.runs++, ROWS);
  }

  @MessagePattern('plain')
  @Idempotent()
  plain() {
    return (this.runs++, PLAIN);
  }

  @MessagePattern('recover')
  @Idempotent({ onAbandoned: 'run' })
  recover(@Ctx() { idempotencyKey, isRecovery }: WireContext) {
    return { idempotencyKey, isRecovery };
  }

  @MessagePattern('wrapped')
  @UseFilters({ catch: (error: unknown) => throwError(() => error) })
  wrapped() {
    throw new RpcException({ statusCode: 402, message: 'Declined' });
  }

  @MessagePattern('double')
  async *double(@Ctx() { input }: WireContext) {
    for await (const value of input) yield 2 * value;
  }
}

export function startLedger(redis: Redis, options = {}) {
  const auth = WireAuthModule.forRoot({
    secret: SECRET,
    sessions: new RedisSessionStore(redis),
    refreshReuseMs: 600_000,
  });
  return startProvider(
    { imports: [auth], controllers: [Ledger] },
    { service: { name: 'ledger' }, idempotencyStore: new RedisIdempotencyStore(redis), ...options },
  );
}
