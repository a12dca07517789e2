import { processWide } from '../../../core/index.js';
import { hasCode } from '../../sql-errors.js';
import { batchOf, type Row, type Statement } from './pg-batch.js';

/** A key table has a few statements, and one more for each `ttlMs` in use. Any further ones stay unnamed. */
const MAX_PREPARED = 100;

interface Client {
  /** pg-native has none. Before pg 8.2 it has a `writer`, whose one buffer each message overwrites. */
  readonly connection?: { readonly writer?: unknown };
  /** In this mode pg refuses any query class but its own. */
  readonly pipeline?: unknown;
  /** What the server gave as its process id when the connection opened. */
  readonly processID?: unknown;
  query(sql: string): Promise<unknown>;
}

/** Several adapters, of either copy of the package, may share a pool, and must agree on the names. */
const batchers = processWide('pg-batchers', () => new WeakMap<Client, PgBatcher>());

/**
 * Sends a key's two statements on one connection, each in the round trip of BEGIN or COMMIT, and has
 * PostgreSQL plan each only once. Without either, a short transaction keeps under 40% of its rate.
 *
 * A prepared statement is known only to the server process that has prepared it, and behind PgBouncer each
 * transaction may go to another. A pooler gives its clients a made-up process id, so a connection is first
 * asked whether its id is the server's own. If not, nothing is prepared on it.
 */
export class PgBatcher {
  private mayPrepare: boolean | undefined;
  /** By a statement's text. */
  private readonly names = new Map<string, string>();
  private readonly prepared = new Set<string>();

  private constructor(private readonly client: Client) {}

  /** Undefined if the client cannot send a batch. */
  static of(client: Client): PgBatcher | undefined {
    if (!client.connection || client.connection.writer || client.pipeline) return undefined;
    if (!batchers.has(client)) batchers.set(client, new PgBatcher(client));
    return batchers.get(client);
  }

  async beginWith(begin: string, text: string, values: string[]): Promise<Row[]> {
    this.mayPrepare ??= await this.isDirect();
    const send = (): Promise<Row[]> => this.send(this.named(begin, []), this.named(text, values));
    try {
      return await send();
    } catch (error) {
      // The app resets its connections, as with DISCARD ALL, so the statements are gone.
      if (!hasCode(error, /^26000$/)) throw error;
      this.mayPrepare = false;
      await this.client.query('ROLLBACK');
      return send();
    }
  }

  commitWith(text: string, values: string[]): Promise<Row[]> {
    // With no key, nothing has shown that the prepared statements are still there.
    if (values.length === 0) return this.send({ text, values }, { text: 'COMMIT', values: [] });
    return this.send(this.named(text, values), this.named('COMMIT', []));
  }

  private async isDirect(): Promise<boolean> {
    const result = await this.client.query('SELECT pg_backend_pid() AS id');
    return Number((result as { rows: Row[] }).rows[0].id) === this.client.processID;
  }

  private named(text: string, values: string[]): Statement {
    const { names } = this;
    if (!this.mayPrepare) return { text, values };
    if (!names.has(text) && names.size < MAX_PREPARED) names.set(text, `nestwire_${names.size}`);
    const name = names.get(text);
    return { text, values, name, isPrepared: name !== undefined && this.prepared.has(name) };
  }

  private send(...statements: Statement[]): Promise<Row[]> {
    return new Promise((resolve, reject) => {
      const batch = batchOf(statements, (error, rows) => {
        if (error) return reject(error);
        for (const { name } of statements) if (name) this.prepared.add(name);
        resolve(rows!);
      });
      void this.client.query(batch as never);
    });
  }
}
