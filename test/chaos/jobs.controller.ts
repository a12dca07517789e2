import { subscribe } from 'node:diagnostics_channel';
import { openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Controller, UseFilters } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import Sqlite from 'libsql';
import { Idempotent, Tx, type WireContext, WireModule } from 'nestwire';
import { fromSqlite, KeyTable } from 'nestwire/sql';
import { of } from 'rxjs';
import { Queued, Timeout } from '../support/interceptors.js';

/** Long enough that a call with retries relies on its key's record alone. The orders' is too short for that. */
const ttlMs = 15 * 60_000;
const keyTable = new KeyTable({ dialect: 'sqlite' });

/** The status of a handler's own error. */
export const DECLINED = 402;

/** Transactional orders have a file of their own, since their transactions stay open while other handlers run. */
export const ORDER_FILES = ['orders.db', 'transactional.db'];

export function openOrders(folder: string, file = ORDER_FILES[0]) {
  const database = new Sqlite(join(folder, file));
  database.exec(`PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, job INTEGER, key TEXT UNIQUE, handler INTEGER DEFAULT 0);
    ${keyTable.schema}`);
  return database;
}

export function wireModule(folder: string) {
  const database = openOrders(folder, ORDER_FILES[1]);
  // Another provider's lock must not stop this process. nestwire tries to begin again.
  database.exec('PRAGMA busy_timeout = 0');
  return WireModule.forRoot({ database: fromSqlite(database) });
}

/** Notes each event's arrival and end, which shows what a killed provider still held, and why any other was dropped. */
function traceEvents(folder: string, name: string) {
  const file = openSync(join(folder, 'events'), 'a');
  const note = (message: any, what: string) =>
    message.kind === 'event' && writeSync(file, `${message.getHeader('job')} ${name} ${what}\n`);
  subscribe('nestwire:server:start', (message) => note(message, 'arrived'));
  subscribe('nestwire:server:end', (message: any) => note(message, message.error?.code ?? 'OK'));
}

const Swallowing = () => UseFilters({ catch: () => of('swallowed') });

/** The handlers under test. Each run notes its start and its success in files that no store knows of. */
export function jobsController(folder: string, name: string) {
  const ledger = openSync(join(folder, 'ledger'), 'a');
  const successes = openSync(join(folder, 'successes'), 'a');
  traceEvents(folder, name);
  const database = openOrders(folder);
  const insert = database.prepare(
    'INSERT INTO orders (job, key) VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET job = job RETURNING id',
  );

  const query = (sql: string, params: string[]) =>
    database.prepare(sql)[/^SELECT|RETURNING/.test(sql) ? 'all' : 'run'](params);

  async function work({ id, ms, fails, handler = 0 }: any, isRecovery = false) {
    writeSync(ledger, `${id} ${name} ${Date.now()} ${isRecovery} ${handler}\n`);
    if (ms > 0) await sleep(ms);
    if (fails) throw new RpcException({ statusCode: DECLINED, message: 'Declined', id });
    writeSync(successes, `${id} ${Date.now()} ${handler}\n`);
    return { id, name };
  }

  /** Of an event's two handlers only the second fails, and either may be the slower. */
  const firstPart = (job: any) => ({ ...job, ms: job.id % 2 ? 0 : 2 * job.ms, fails: false });
  const secondPart = (job: any) => ({ ...job, handler: 1 });

  function orderIn(tx: any, part: any) {
    tx.prepare('INSERT INTO orders (job, handler) VALUES (?, ?)').run(part.id, part.handler ?? 0);
    return work({ ...part, ms: part.ms / 10 });
  }

  /** The jobs whose transaction has failed on this provider. */
  const rolledBack = new Set<number>();

  @Controller()
  class Jobs {
    @MessagePattern('plain')
    plain(@Payload() job: any) {
      return work(job);
    }

    @MessagePattern('timed')
    @Queued(3)
    @Timeout(15)
    timed(@Payload() job: any) {
      return work(job);
    }

    @MessagePattern('keyed')
    @Idempotent({ ttlMs })
    keyed(@Payload() job: any) {
      return work(job);
    }

    @MessagePattern('keyed and timed')
    @Queued(3)
    @Idempotent({ ttlMs })
    @Timeout(15)
    keyedAndTimed(@Payload() job: any) {
      return work(job);
    }

    @EventPattern('event')
    @Idempotent({ ttlMs })
    event(@Payload() job: any) {
      return work({ ...job, fails: false });
    }

    /** It commits first and works after, so that a kill often falls between the effect and its record. */
    @MessagePattern('order')
    @Idempotent({ ttlMs: 180_000, onAbandoned: 'run' })
    async order(@Payload() job: any, @Ctx() context: WireContext) {
      const done = work({ ...job, ms: 20, fails: false }, context.isRecovery);
      const [row] = insert.all(job.id, context.idempotencyKey) as any[];
      return { ...(await done), orderId: row.id };
    }

    /** The order has no unique column, so only the key table keeps it from being made twice. */
    @MessagePattern('table order')
    @Idempotent({ keyTable })
    async tableOrder(@Payload() job: any, @Ctx() context: WireContext) {
      // The driver is synchronous, so the transaction has this turn of the event loop to itself.
      await nextTurn();
      database.exec('BEGIN IMMEDIATE');
      try {
        const reply = await context.once(query, async () => {
          const [row] = insert.all(job.id, null) as any[];
          return { ...(await work({ ...job, ms: 0, fails: false })), orderId: row.id };
        });
        database.exec('COMMIT');
        return sleep(20, reply);
      } catch (error) {
        database.exec('ROLLBACK');
        throw error;
      }
    }

    /** It works on after its insert, so that a fault often falls inside the transaction. */
    @MessagePattern('transactional order')
    @Idempotent({ transactional: true })
    async transactionalOrder(@Payload() job: any, @Tx() tx: any) {
      const [row] = tx.prepare('INSERT INTO orders (job) VALUES (?) RETURNING id').all(job.id);
      return { ...(await work({ ...job, ms: job.ms / 10, fails: false })), orderId: row.id };
    }

    @EventPattern('confirmed pair')
    firstOfPair(@Payload() job: any) {
      return work(firstPart(job));
    }

    @EventPattern('confirmed pair')
    @Swallowing()
    secondOfPair(@Payload() job: any) {
      return work(secondPart(job));
    }

    @EventPattern('confirmed and timed')
    @Queued(3)
    @Timeout(15)
    confirmedAndTimed(@Payload() job: any) {
      return work(job);
    }

    @EventPattern('confirmed and keyed')
    @Idempotent({ ttlMs })
    confirmedAndKeyed(@Payload() job: any) {
      return work(job);
    }

    @EventPattern('confirmed, keyed pair')
    @Idempotent({ ttlMs })
    firstOfKeyedPair(@Payload() job: any) {
      return work(firstPart(job));
    }

    @EventPattern('confirmed, keyed pair')
    @Swallowing()
    @Idempotent({ ttlMs })
    secondOfKeyedPair(@Payload() job: any) {
      return work(secondPart(job));
    }

    @EventPattern('confirmed, keyed and timed')
    @Queued(3)
    @Idempotent({ ttlMs })
    @Timeout(15)
    confirmedKeyedAndTimed(@Payload() job: any) {
      return work(job);
    }

    @EventPattern<string>('confirmed, transactional pair')
    @Idempotent({ transactional: true })
    firstOfTransactionalPair(@Payload() job: any, @Tx() tx: any) {
      return orderIn(tx, firstPart(job));
    }

    /** It fails once on each provider, so a repeat must run it again, and skip the other handler. */
    @EventPattern<string>('confirmed, transactional pair')
    @Idempotent({ transactional: true })
    secondOfTransactionalPair(@Payload() job: any, @Tx() tx: any) {
      const fails = job.fails && !rolledBack.has(job.id);
      if (fails) rolledBack.add(job.id);
      return orderIn(tx, { ...secondPart(job), fails });
    }
  }
  return Jobs;
}
