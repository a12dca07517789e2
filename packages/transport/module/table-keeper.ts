import type { LoggerService } from '@nestjs/common';
import { backoffMs, settleWithin, type SqlQuery } from '../../core/index.js';
import type { KeyDatabase } from '../once/transactions/key-database.js';
import type { ModuleConfig } from './module-options.js';

/**
 * The first pruning comes within a second, so that a provider with a short life does its share. Later ones
 * are 30 to 60 s apart. Each pause is partly random, so replicas that start together do not prune together.
 */
const FIRST_PAUSE = { firstMs: 1000, maxMs: 1000 };
const LATER_PAUSE = { firstMs: 60_000, maxMs: 60_000 };

/** How long a shutdown waits for a statement that is deleting rows. */
const STOP_MS = 5000;

/** A key's name is a digest, so no row has this one. */
const UNUSED_KEY = 'start-up-check';

/** Looks after the module's key table, from one start of the app to its shutdown. */
export class TableKeeper {
  private timer: NodeJS.Timeout | undefined;
  private pruning: Promise<void> | undefined;
  private isStopped = false;

  constructor(
    private readonly database: KeyDatabase,
    private readonly jobs: ModuleConfig['keyTable'],
    private readonly logger: LoggerService,
  ) {}

  /** Resolves when the table can be used. */
  async start(): Promise<void> {
    await (this.jobs.create ? this.createTable() : this.checkTable());
    if (this.jobs.prune) this.pruneAfter(backoffMs(FIRST_PAUSE, 1));
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.timer);
    if (this.pruning) await settleWithin(this.pruning, STOP_MS);
    if (this.pruning)
      this.logger.warn('Closing while the database is still deleting expired idempotency keys.');
  }

  private async createTable(): Promise<void> {
    try {
      await this.database.keyTable.ensure(this.database.query, 'whole-path');
    } catch (cause) {
      throw new Error(
        `WireModule could not find or create its key table. Check that the database can be reached. If this user may not create tables, run KeyTable's "schema" in a migration. The cause: ${this.database.rows.describe(cause)}`,
        { cause },
      );
    }
  }

  private async checkTable(): Promise<void> {
    try {
      await this.database.rows.forget(this.database.query, UNUSED_KEY);
    } catch (cause) {
      throw new Error(
        `WireModule cannot use its key table, and "keyTable.create" is false. The cause: ${this.database.rows.describe(cause)}`,
        { cause },
      );
    }
  }

  private pruneAfter(pauseMs: number): void {
    if (this.isStopped) return;
    this.timer = setTimeout(() => {
      this.pruning = this.prune().finally(() => {
        this.pruning = undefined;
        this.pruneAfter(backoffMs(LATER_PAUSE, 1));
      });
    }, pauseMs).unref();
  }

  private async prune(): Promise<void> {
    // A long backlog takes many statements, and a shutdown waits only for the one that is under way.
    const query: SqlQuery = (sql, params) => {
      if (this.isStopped) throw new Error('The app is closing.');
      return this.database.query(sql, params);
    };
    try {
      await this.database.keyTable.deleteExpired(query);
    } catch (error) {
      if (this.isStopped) return;
      this.logger.warn(
        `Could not delete expired idempotency keys, and will try again within a minute: ${this.database.rows.describe(error)}`,
      );
    }
  }
}
