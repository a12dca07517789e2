import type { Database } from '../database.js';

interface PgClient {
  query(sql: string, params?: string[]): Promise<{ command: string }>;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
  release(destroy?: boolean): void;
}

interface PgPool {
  readonly options: { readonly max?: number };
  connect(): Promise<PgClient>;
}

const ignore = (): void => undefined;

export function fromPg(pool: PgPool): Database<PgClient> {
  return {
    dialect: 'postgres',
    poolSize: pool.options.max,
    async transaction(work, { isolationLevel }) {
      const client = await pool.connect();
      client.on('error', ignore);
      let isClean = true;
      try {
        await client.query(isolationLevel ? `BEGIN ISOLATION LEVEL ${isolationLevel}` : 'BEGIN');
        const result = await work(client, (sql, params) => client.query(sql, params));
        await client.query('COMMIT');
        return result;
      } catch (error) {
        isClean = await client.query('ROLLBACK').then(
          () => true,
          () => false,
        );
        throw error;
      } finally {
        client.off('error', ignore);
        client.release(!isClean);
      }
    },
  };
}
