import { readFile } from 'node:fs/promises';
import { type DynamicModule, Logger, Module, type OnApplicationShutdown } from '@nestjs/common';
import { WireClient, WireModule } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { fromPg } from 'nestwire/sql';
import { Pool } from 'pg';
import { PgBoss } from 'pg-boss';
import { EventJobs } from './event-jobs.js';
import { setting } from './settings.js';

const TIME_LIMITS = {
  connectionTimeoutMillis: 5000,
  // A connection that falls silent would hold a worker for ever.
  query_timeout: 10_000,
  // An instance that freezes in a transaction would keep its key and its card from all the others.
  idle_in_transaction_session_timeout: 10_000,
  // Charges that wait for one locked card would fill the pool, long after their workers have left.
  lock_timeout: 2000,
};

/** Any number that nothing else in the database locks. */
const SCHEMA_LOCK = 1;

/** What each of the two services has: a server, the guard, a database and a job queue in it. */
@Module({})
export class PlatformModule implements OnApplicationShutdown {
  constructor(private readonly pool: Pool) {}

  /** `schema` makes the service's tables. It stands in for your migrations. */
  static async forRoot(schema: string): Promise<DynamicModule> {
    const connection = { connectionString: setting('DATABASE_URL'), ...TIME_LIMITS };
    const pool = new Pool(connection);
    pool.on('error', (error) => Logger.warn(error.message, 'PostgreSQL'));
    // IF NOT EXISTS can still fail when two instances start together.
    await pool.query(`SELECT pg_advisory_xact_lock(${SCHEMA_LOCK}); ${schema}`);

    // The intervals say how often pg-boss looks for the jobs of a worker that was killed.
    const boss = new PgBoss({
      ...connection,
      superviseIntervalSeconds: 1,
      monitorIntervalSeconds: 1,
    });
    return {
      module: PlatformModule,
      imports: [
        WireAuthModule.forRoot({ publicKey: setting('JWT_PUBLIC_KEY'), audience: 'checkout' }),
        WireModule.forRoot({
          server: { host: process.env.HOST ?? '127.0.0.1', port: setting('PORT') },
          database: fromPg(pool),
        }),
      ],
      providers: [
        { provide: Pool, useValue: pool },
        { provide: EventJobs, useValue: new EventJobs(boss, connectToPeer()) },
      ],
      exports: [Pool, EventJobs],
    };
  }

  async onApplicationShutdown(): Promise<void> {
    await this.pool.end();
  }
}

/**
 * A job outlives the shopper's request and token, so it is delivered with the service's own token.
 * That is read each time, so that it can be renewed while the service runs.
 */
function connectToPeer(): WireClient {
  const tokenFile = setting('SERVICE_TOKEN_FILE');
  return new WireClient({
    addresses: setting('PEER_ADDRESS'),
    headers: async () => {
      const token = await readFile(tokenFile, 'utf8');
      return { authorization: `Bearer ${token.trim()}` };
    },
  });
}
