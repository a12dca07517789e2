// A provider as its own process, for the tests that kill, freeze or restart one.
import cluster from 'node:cluster';
import { openSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import { bindWireLifecycle, Idempotent, WireServer } from 'nestwire';
import { RedisIdempotencyStore, RedisRegistry } from 'nestwire/redis';
import { HOST } from '../support/ports.js';
import { programSettings } from '../support/processes.js';
import { connectRedis } from '../support/redis-server.js';
import { Counter } from '../support/streams.js';

const {
  name,
  ledger,
  delayMs = 0,
  hybrid,
  workers,
  redisPort,
  store,
  isRegistered,
  options,
  chaosFolder,
} = programSettings();
const ledgerFile = ledger && openSync(ledger, 'a');

@Injectable()
class Database {
  isOpen = true;
  onModuleDestroy() {
    this.isOpen = false;
  }
}

@Controller()
class WorkController {
  constructor(private readonly database: Database) {}

  /** Its effect is a line in the ledger, which no store knows of. */
  @MessagePattern('work')
  async work(@Payload() { id, ms = delayMs, fails }: any) {
    if (ledger) writeSync(ledgerFile, `${id} ${name}\n`);
    if (ms > 0) await sleep(ms);
    if (fails) throw new RpcException({ message: 'Declined', id });
    return { id, name, pid: process.pid, hadDatabase: this.database.isOpen };
  }

  @MessagePattern('work once')
  @Idempotent()
  workOnce(@Payload() job: any) {
    return this.work(job);
  }

  @EventPattern('work later')
  workLater(@Payload() job: any) {
    return this.work(job);
  }

  @MessagePattern('echo')
  echo(@Payload() data: unknown) {
    return data;
  }

  @MessagePattern('text')
  text(@Payload() { length, ms }: any) {
    return ms > 0 ? sleep(ms).then(() => 'x'.repeat(length)) : 'x'.repeat(length);
  }

  @MessagePattern('download')
  download(@Payload() { count, bytes }: any) {
    return new Counter(bytes, count).values();
  }

  /** A slow reader. It counts the bytes of the chunks that came in their right places. */
  @MessagePattern('upload')
  async upload(@Ctx() { input }: any) {
    let [chunks, bytes] = [0, 0];
    for await (const chunk of input) {
      if (chunk.at(-1) === chunks++ % 256) bytes += chunk.length;
      if (chunks % 2048 === 1) await sleep(400);
    }
    return bytes;
  }

  @MessagePattern('cpu')
  cpu() {
    return process.cpuUsage();
  }

  @MessagePattern('memory')
  memory() {
    globalThis.gc?.();
    globalThis.gc?.();
    return {
      ...process.memoryUsage(),

      prototypeKeys: Object.getOwnPropertyNames(Object.prototype),
    };
  }
}

const chaos = chaosFolder && (await import('../chaos/jobs.controller.js'));

@Module({
  imports: chaos ? [chaos.wireModule(chaosFolder)] : [],
  controllers: [chaos ? chaos.jobsController(chaosFolder, name) : WorkController],
  providers: [Database],
})
class WorkModule {}

const redis = redisPort && connectRedis(redisPort, { retryStrategy: () => 50 });

function createStore() {
  if (store === 'redis') return new RedisIdempotencyStore(redis, { leaseMs: 1000, timeoutMs: 500 });
  if (store !== 'forgetful') return undefined;
  const forget = () => undefined;
  return {
    leaseMs: 1000,
    identity: () => 'f'.repeat(32),
    claim: () => ({ state: 'claimed' }),
    renew: forget,
    complete: forget,
    release: forget,
  };
}

async function serve() {
  const registration = isRegistered && {
    registry: new RedisRegistry(redis, { ttlMs: 1500 }),
    service: { name: 'work' },
  };
  const strategy = new WireServer({
    host: HOST,
    port: 0,
    idempotencyStore: createStore(),
    ...registration,
    ...options,
  });
  const app: any = await (hybrid
    ? NestFactory.create(WorkModule, { logger: false })
    : NestFactory.createMicroservice(WorkModule, { strategy, logger: false }));
  bindWireLifecycle(app.enableShutdownHooks());
  if (hybrid) app.connectMicroservice({ strategy });
  await (hybrid ? app.startAllMicroservices().then(() => app.init()) : app.listen());
  // With the channel to the parent out of the count, only what nestwire leaves open keeps this alive.
  process.on('message', () => void app.close().then(() => process.channel!.unref()));
  process.send!(strategy.unwrap<any>().address().port);
}

if (workers && cluster.isPrimary) {
  const ports = Array.from(
    { length: workers },
    () => new Promise((resolve) => cluster.fork().once('message', resolve)),
  );
  process.send!((await Promise.all(ports))[0]);
} else {
  await serve();
}
