// The provider whose rows are in 0.4-key-table.json.
import type { DatabaseSync } from 'node:sqlite';
import { UseGuards } from '@nestjs/common';
import { WireModule } from 'nestwire';
import { fromSqlite } from 'nestwire/sql';
import { controllerOf, startProvider } from '../support/apps.js';
import { eventControllerOf, Transactional } from '../support/transactional.js';

export const REPLY = { id: 7n, at: new Date(1000), receipt: Buffer.of(1) };

export async function startShop(sqlite: DatabaseSync) {
  const runs: string[] = [];
  const signIn = UseGuards({
    canActivate: (host) => Boolean((host.getArgByIndex(1).user = { sub: 'ann' })),
  });
  const handlerOf = (name: string, reply?: unknown): any => [
    signIn,
    Transactional(),
    () => (runs.push(name), reply),
  ];
  const idempotency = { scope: () => 'north' };
  const { port } = await startProvider({
    imports: [WireModule.forRoot({ database: fromSqlite(sqlite), idempotency })],
    controllers: [
      controllerOf({ order: handlerOf('order', REPLY), json: handlerOf('json', { id: 8 }) }),
      eventControllerOf('Mail', { placed: handlerOf('placed') }),
    ],
  });
  return { port, runs };
}
