import { Controller } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import type { Redis } from 'ioredis';
import { Idempotent } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { startProvider } from '../support/apps.js';
import { outOfStock } from '../support/confirmed.js';

export const KEY = { idempotencyKey: 'key' };
export const ORDER = 7;
export const EVENTS = ['packed', 'ordered', 'paid'];

/**
 * The app that made 0.3-event-redis.json under release 0.3.0, and 0.4-redis.json. Each of `EVENTS` was sent
 * once, with `KEY` and `ORDER`. The names here are part of their keys.
 */
@Controller()
class Depot {
  readonly runs: string[] = [];

  @EventPattern('packed')
  @Idempotent()
  pack() {
    this.runs.push('pack');
  }

  @EventPattern('ordered')
  @Idempotent()
  reserve() {
    this.runs.push('reserve');
    outOfStock();
  }

  @EventPattern('paid')
  @Idempotent()
  mail() {
    this.runs.push('mail');
  }

  @EventPattern('paid')
  @Idempotent()
  invoice() {
    this.runs.push('invoice');
    outOfStock();
  }
}

export async function startDepot(redis: Redis) {
  const { app, port } = await startProvider(
    { controllers: [Depot] },
    { service: { name: 'depot' }, idempotencyStore: new RedisIdempotencyStore(redis) },
  );
  return { port, runs: app.get(Depot).runs };
}
