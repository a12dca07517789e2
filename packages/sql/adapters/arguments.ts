import { integer, optional, resolveOptions } from '../../core/index.js';
import type { SqlDialect } from '../dialects.js';

/** For the libraries that can hide their pool. */
export interface PoolSizeOptions {
  /** The most connections that the pool opens. Without it, nestwire cannot leave one of them free. */
  readonly poolSize?: number | undefined;
}

export function readPoolSize(adapter: string, options?: PoolSizeOptions): number | undefined {
  return resolveOptions(adapter, options, { poolSize: optional(integer(1, 1_000_000)) }).poolSize;
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  const members = Object(value) as Record<string, unknown>;
  return names.every((name) => typeof members[name] === 'function');
}

/** Looks up a library's own name for its database. */
export function dialectOf(
  adapter: string,
  name: unknown,
  dialects: Readonly<Record<string, SqlDialect>>,
): SqlDialect {
  if (typeof name === 'string' && Object.hasOwn(dialects, name)) return dialects[name];
  throw new TypeError(
    `${adapter} does not support ${String(name)}. It supports ${Object.keys(dialects).join(', ')}. For another, write a Database of your own.`,
  );
}
