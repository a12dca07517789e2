// What the contract suites need of a test runner, so that any runner will do.
import { deepStrictEqual, fail } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';

/** The `test` or `it` of Jest, Vitest or `node:test`. */
export type DefineTest = (name: string, run: () => Promise<void>) => unknown;

const PATIENCE_MS = 15_000;

/**
 * Compares two values as JSON, so an undefined field equals a missing one. A strict comparison
 * would also fail under Jest, whose sandbox has its own `Object` and `Array`.
 */
export function same(actual: unknown, expected: unknown): void {
  const plain = (value: unknown): unknown => JSON.parse(JSON.stringify([value]));
  deepStrictEqual(plain(actual), plain(expected));
}

export async function until(what: string, check: () => boolean | Promise<boolean>): Promise<void> {
  for (const endsAt = Date.now() + PATIENCE_MS; !(await check()); await sleep(10))
    if (Date.now() > endsAt) fail(`Waited ${PATIENCE_MS} ms for ${what}.`);
}
