import { AsyncLocalStorage } from 'node:async_hooks';
import { describeError } from '../sql-errors.js';
import type { Fence } from './transactions/fence.js';
import { overlay } from './transactions/overlay.js';

export interface QueryRunner {
  isTransactionActive: boolean;
  transactionDepth: number;
  broadcaster: Broadcaster;
  connect(): Promise<object>;
  release(): Promise<void>;
  startTransaction(isolationLevel?: string): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  query(sql: string, params?: unknown[], structured?: boolean): Promise<{ records?: unknown[] }>;
  stream(sql: string, ...rest: unknown[]): Promise<unknown>;
}

interface Broadcaster {
  broadcast(event: string, ...details: unknown[]): Promise<void>;
}

/** The runner whose subscribers are hearing that its transaction begins or ends. They may use it, as in TypeORM's own. */
const announced = new AsyncLocalStorage<QueryRunner>();

/** A runner of the handler's own, on the same connection. Its savepoints are counted on it, and not on `runner`. */
export function fenceRunner(runner: QueryRunner, fence: Fence): QueryRunner {
  const fenced = Object.create(runner) as QueryRunner;
  fenced.query = (sql, ...rest) => {
    const send = (): ReturnType<QueryRunner['query']> => runner.query(sql, ...rest);
    return announced.getStore() === fenced ? send() : fence.run(sql, send);
  };
  fenced.stream = async (sql, ...rest) => {
    fence.checkStream(sql);
    return runner.stream(sql, ...rest);
  };
  fenced.release = async () => undefined;
  // Entity subscribers are given the broadcaster's runner, and write through it.
  fenced.broadcaster = Reflect.construct(runner.broadcaster.constructor, [fenced]) as Broadcaster;
  return fenced;
}

/**
 * A view of `runner`, to begin and end the transaction with, whose events carry `fenced`. A subscriber that
 * holds messages back until the commit finds them by the runner of its `afterInsert`.
 */
export function announcingAs(fenced: QueryRunner, runner: QueryRunner): QueryRunner {
  async function broadcast(event: string, ...details: unknown[]): Promise<void> {
    // The adapter has sent this one already.
    if (event === 'BeforeTransactionCommit') return;
    // A nested transaction has left values of its own, by which a subscriber would take this for a savepoint.
    Reflect.deleteProperty(fenced, 'isTransactionActive');
    Reflect.deleteProperty(fenced, 'transactionDepth');
    try {
      await announced.run(fenced, () => fenced.broadcaster.broadcast(event, ...details));
    } catch (error) {
      if (event !== 'AfterTransactionCommit') throw error;
      // If this were thrown, the caller would be told that its committed work had failed.
      process.emitWarning(
        `A TypeORM subscriber failed after its transaction had committed: ${describeError(error)}`,
      );
    }
  }
  const broadcaster = overlay(fenced.broadcaster, { broadcast });
  return new Proxy(runner, {
    get: (_runner, name) =>
      (name === 'broadcaster' ? broadcaster : Reflect.get(runner, name)) as unknown,
  });
}
