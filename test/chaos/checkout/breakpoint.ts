import pg from 'pg';
import type { startPostgres } from '../../support/databases.js';
import { until } from '../../support/waiting.js';

export type Postgres = Awaited<ReturnType<typeof startPostgres>>;
/** A transaction that is held at its COMMIT goes on to commit even if its process is killed. */
export type Moment = 'before COMMIT' | 'during COMMIT';

let nextLock = 1;

/**
 * Stops the transactions that make one kind of write, so that a fault can strike in the middle of
 * one. It is a trigger that waits for a lock, so the code under test needs no hook.
 */
export class Breakpoint {
  private readonly locks = { 'before COMMIT': nextLock++, 'during COMMIT': nextLock++ };

  private constructor(private readonly database: Postgres) {}

  static async on(database: Postgres, write: 'INSERT' | 'UPDATE', table: string) {
    const breakpoint = new Breakpoint(database);
    const { 'before COMMIT': before, 'during COMMIT': during } = breakpoint.locks;
    await database.pool.query(`
      CREATE OR REPLACE FUNCTION wait_for_test() RETURNS trigger LANGUAGE plpgsql
        SET lock_timeout = 0 AS
        'BEGIN PERFORM pg_advisory_xact_lock_shared(0, TG_ARGV[0]::int); RETURN NULL; END';
      CREATE TRIGGER breakpoint_${before} AFTER ${write} ON ${table}
        FOR EACH ROW EXECUTE FUNCTION wait_for_test(${before});
      CREATE CONSTRAINT TRIGGER breakpoint_${during} AFTER ${write} ON ${table} INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION wait_for_test(${during})`);
    return breakpoint;
  }

  /** Runs `strike` while a transaction is held. `cause` starts one, if there is no steady load. */
  async hold(moment: Moment, strike: () => unknown, cause?: () => unknown) {
    const lock = this.locks[moment];
    const holder = new pg.Client(this.database.url).on('error', () => undefined);
    await holder.connect();
    try {
      await holder.query('SELECT pg_advisory_lock(0, $1)', [lock]);
      await cause?.();
      const waiters = `SELECT FROM pg_locks
        WHERE locktype = 'advisory' AND classid = 0 AND objid = ${lock} AND NOT granted`;
      await until(async () => (await holder.query(waiters)).rowCount, 60_000);
      await strike();
    } finally {
      await holder.end();
    }
  }
}
