import { processWide } from '../../../core/index.js';
import { ignore } from './session.js';

/** The last transaction in line for each connection. The module's slots bound how many wait. */
const lines = processWide('sqliteTurns', () => new WeakMap<object, Promise<unknown>>());

/** Runs one `transaction` at a time on an SQLite connection, however many adapters were made for it. */
export function takeTurn<Result>(
  connection: object,
  transaction: () => Promise<Result>,
): Promise<Result> {
  const result = (lines.get(connection) ?? Promise.resolve()).then(transaction);
  lines.set(connection, result.then(ignore, ignore));
  return result;
}
