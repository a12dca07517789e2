import { quote } from '../../../protocol/index.js';
import type { KeyedRoute } from '../../once/keyed-route.js';
import { transactionOptionIn } from '../../once/keys/key-options.js';

/** Throws if a handler counts on a transaction that this app will not give it. */
export function checkTransactions(routes: readonly KeyedRoute[]): void {
  for (const { pattern, policies } of routes) {
    for (const { options, declared, database } of policies) {
      if (options.transactional && !database) {
        throw new Error(
          `The handler of ${quote(pattern)} is transactional, but the app has no database. Import WireModule.forRoot({ database }), with an adapter from nestwire/sql, such as fromPg(pool).`,
        );
      }
      const stray = transactionOptionIn(declared);
      if (stray && !options.transactional) {
        throw new Error(
          `The handler of ${quote(pattern)} has the option "${stray}", but is not transactional. Add "transactional: true" to its @Idempotent, or leave "${stray}" out.`,
        );
      }
    }
  }
}
