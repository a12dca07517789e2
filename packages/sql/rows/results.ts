// Reads what the app's `query` resolves to, which each library shapes in its own way.
import { KeyTableError } from '../../core/index.js';

export type Row = Record<string, unknown>;

export const NO_ROWS =
  'The query given to a KeyTable must resolve to its rows, as objects: in an array, in { rows }, or in [rows, fields].';

/** pg gives `{ rows }`, mysql2 gives `[rows, fields]`, and most others give the rows themselves. */
export function findRows(result: unknown): Row[] | undefined {
  const list: unknown = Array.isArray(result) ? result : (result as Row | undefined)?.rows;
  if (!Array.isArray(list)) return undefined;
  const rows = (list === result && Array.isArray(list[0]) ? list[0] : list) as unknown[];
  return rows.every(isRow) ? rows : undefined;
}

export function requireRows(result: unknown): Row[] {
  const rows = findRows(result);
  if (rows) return rows;
  throw new KeyTableError(NO_ROWS);
}

/** How many rows a write has changed on MySQL. Undefined if the library does not say, as Prisma does not. */
export function affectedRows(result: unknown): number | undefined {
  const header = (Array.isArray(result) ? result[0] : result) as Row | undefined;
  const count = header?.affectedRows;
  return typeof count === 'number' || typeof count === 'bigint' ? Number(count) : undefined;
}

/** Some drivers give a column with a binary collation as bytes. */
export function textOf(value: unknown): string {
  return value instanceof Uint8Array ? Buffer.from(value).toString() : String(value);
}

function isRow(row: unknown): row is Row {
  return typeof row === 'object' && row !== null && !Array.isArray(row);
}
