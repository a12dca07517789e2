import { ignore } from './transactions/session.js';

interface CompiledQuery {
  readonly sql: unknown;
  readonly parameters: readonly unknown[];
  readonly query?: object;
  readonly queryId?: object;
}

export interface KyselyConnection {
  executeQuery(query: CompiledQuery, ...rest: unknown[]): Promise<unknown>;
  streamQuery(query: CompiledQuery, ...rest: unknown[]): unknown;
  /** From Kysely 0.29. */
  killSession?(control: () => Promise<void>): Promise<void>;
}

/** The protocol connection under a pg client. */
interface PgConnection {
  readonly stream: { destroy(): void };
  emit(event: string, ...args: unknown[]): boolean;
}

/** The events on which a pg client emits `error`. */
const FATAL_EVENTS = new Set(['error', 'errorMessage', 'end']);

const pgConnections = new WeakMap<KyselyConnection, { underlying?: PgConnection }>();

/** Keeps the connection's failure from ending the process. Returns a way to close it, if there is one. */
export function watchConnection(connection: KyselyConnection): (() => void) | undefined {
  const { name } = connection.constructor;
  if (name === 'PostgresConnection') return watchPg(connection);
  if (name !== 'MysqlConnection' || !connection.killSession) return undefined;
  // Its first step closes the socket. The second, a KILL from another connection, is left out.
  return () => {
    connection.killSession!(async () => undefined).catch(ignore);
  };
}

/**
 * When PostgreSQL ends a connection, its pg client emits `error`, which is thrown if nothing listens. Kysely
 * does not listen, and keeps both the client and the pool in private fields. But it passes `sql` on as it is,
 * and pg shows its protocol connection to a custom query, as it does to a cursor. This one sends nothing. The
 * client's error is thrown from that connection's events, and is caught there. By then the client has failed
 * its statements and marked itself as broken.
 */
function watchPg(connection: KyselyConnection): () => void {
  let watched = pgConnections.get(connection);
  if (!watched) {
    const found: { underlying?: PgConnection } = {};
    const sql = {
      text: '',
      callback: ignore,
      submit: () => new Error('This query is not meant to be sent.'),
      handleError(_error: Error, underlying: PgConnection): void {
        found.underlying = underlying;
        catchFatalEvents(underlying);
        // With `query_timeout`, pg has replaced this with a function that stops its timer.
        sql.callback();
      },
    };
    // The method of the class, since that of the instance would write this to Kysely's log.
    const prototype = Object.getPrototypeOf(connection) as KyselyConnection;
    prototype.executeQuery.call(connection, { sql, parameters: [] }).catch(ignore);
    pgConnections.set(connection, found);
    watched = found;
  }
  return () => watched.underlying?.stream.destroy();
}

function catchFatalEvents(underlying: PgConnection): void {
  const emit = underlying.emit.bind(underlying);
  underlying.emit = (event, ...args) => {
    try {
      return emit(event, ...args);
    } catch (error) {
      if (!FATAL_EVENTS.has(event)) throw error;
      return true;
    }
  };
}
