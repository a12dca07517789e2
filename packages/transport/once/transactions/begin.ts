import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs, isKeyTableError } from '../../../core/index.js';
import { type Failure, mayHaveRun } from '../../../protocol/index.js';
import type { CallKey } from '../keys/call-key.js';
import { claimKey, type KeyClaim, newRowClaim } from '../tables/claim-key.js';
import { CONTENTION_PAUSE, KeyWait } from '../tables/key-wait.js';
import { DATABASE_DOWN } from './failures.js';
import { ALL_STUCK } from './key-database.js';
import { type Transaction, TransactionTimeout } from './transaction.js';
import type { TransactionalHandler } from './transactional-handler.js';

/** An open transaction, which has won the call's key or found its row. With no key, it has won no rows. */
export interface Begun {
  readonly transaction: Transaction;
  readonly claim: Exclude<KeyClaim, { state: 'held' }>;
}

/** One transaction. Unless `result` is `Begun`, it has been told to roll back. */
interface Attempt {
  readonly transaction: Transaction;
  readonly result: Begun | Failure | 'held';
}

const NO_KEY: Begun['claim'] = { state: 'won', claims: [] };

/** The share of `transactionTimeoutMs` that an event's transaction may have used before its handler starts. */
const MAX_SHARE_TO_BEGIN = 0.1;

/**
 * Waits for the key's turn and for a connection, begins a transaction, and claims the key in it. None of
 * the app's code has run yet, so these are the only steps that are ever tried again.
 */
export async function begin(
  handler: TransactionalHandler,
  key: CallKey | undefined,
): Promise<Begun | Failure> {
  const { call, policy, record } = handler;
  const { keyLines } = record.owner;
  const wait = new KeyWait(call, key && policy.options.maxWaitMs);
  // A hook that times out may answer the call. It still counts as running, and a shutdown waits for it.
  call.beginTask();
  // An event with no key awaits too, or it would overtake the one before it.
  const gaveUp = await (key && keyLines.enter(key.digest, wait));
  const begun = gaveUp ?? (await beginWhenPossible(handler, key, wait));
  const leave = (): void => {
    if (key && !gaveUp) keyLines.leave(key.digest);
    call.endTask();
  };
  // This provider's repeats of the key have nothing to learn from the database until the transaction is over.
  if ('transaction' in begun) void begun.transaction.whenOver().then(leave);
  else leave();
  return begun;
}

async function beginWhenPossible(
  handler: TransactionalHandler,
  key: CallKey | undefined,
  wait: KeyWait,
): Promise<Begun | Failure> {
  const { call, record } = handler;
  for (let tries = 1; ; tries++) {
    let result = await tryToBegin(handler, key, wait);
    // A request is refused, so that its client tries another provider. An event has been acknowledged.
    if (result === DATABASE_DOWN) {
      await call.outlastOutage(async () => {
        result = await tryToBegin(handler, key, wait);
        return result !== DATABASE_DOWN;
      });
    }
    if (result === DATABASE_DOWN)
      record.owner.log.refused(call.request.pattern, call.route?.pattern, 'store');
    if (result !== 'held') return result;
    if (wait.failure) return wait.failure;
    // Other calls get the connection meanwhile.
    await pause(wait, tries);
  }
}

/**
 * Gives `'held'` if another transaction is in the way. It never rejects. An event keeps its slot from one
 * transaction to the next, since on SQLite the events behind it rely on that for their order.
 */
async function tryToBegin(
  handler: TransactionalHandler,
  key: CallKey | undefined,
  wait: KeyWait,
): Promise<Attempt['result']> {
  const { call, policy } = handler;
  const database = policy.database!;
  const hasSlot = !wait.departure && (await database.acquireSlot(call));
  if (!hasSlot) return wait.departure ?? failureOf(handler, new Error(ALL_STUCK));
  const beginOne = call.kind === 'event' ? beginWithTimeLeft : beginAndClaim;
  // SQLite has one lock for all writers, so the calls behind this one would do no better.
  const waitsInSlot = call.kind === 'event' && database.isSqlite;
  for (let tries = 1; ; tries++) {
    const { transaction, result } = await beginOne(handler, key, wait);
    if (result !== 'held' || !waitsInSlot || !transaction.hasEnded || wait.failure) {
      database.releaseSlotAfter(transaction);
      return result;
    }
    await pause(wait, tries);
  }
}

/**
 * Say a database stalls in a failover, and is back after 29 of a transaction's 30 seconds. The handler would run
 * out of time, and nobody sends an event again. So an event trades such a transaction for a new one. It keeps
 * that one in any case, or it would never run on a database that is always slow.
 */
async function beginWithTimeLeft(
  handler: TransactionalHandler,
  key: CallKey | undefined,
  wait: KeyWait,
): Promise<Attempt> {
  const attempt = await beginAndClaim(handler, key, wait);
  const { transaction, result } = attempt;
  const timeoutMs = handler.policy.options.transactionTimeoutMs;
  const hasBegun = result !== 'held' && 'transaction' in result;
  if (!hasBegun || transaction.elapsedMs <= timeoutMs * MAX_SHARE_TO_BEGIN) return attempt;
  await transaction.rollBack();
  if (transaction.hasEnded && !wait.departure) return beginAndClaim(handler, key, wait);
  const failure = wait.departure ?? failureOf(handler, new TransactionTimeout(timeoutMs));
  return { transaction, result: failure };
}

/** For a call that has a slot. It never rejects. */
async function beginAndClaim(
  handler: TransactionalHandler,
  key: CallKey | undefined,
  wait: KeyWait,
): Promise<Attempt> {
  const { call, policy, rows } = handler;
  const database = policy.database!;
  const { isolationLevel, transactionTimeoutMs: timeoutMs } = policy.options;
  // An event whose write fails is lost. A request's caller is told, so a request is spared the round trip.
  const checksWritable = !key && (database.isSqlite || call.kind === 'event');
  const startsWithQuery = key !== undefined || checksWritable;
  const transaction = database.beginInSlot({ isolationLevel, timeoutMs, startsWithQuery });

  let result: Failure | 'held';
  try {
    await transaction.begun();
    wait.start();
    if (checksWritable) await transaction.run((query) => database.requireWritable(query));
    const claim = key ? await claimIn(transaction, handler, key) : NO_KEY;
    if (claim.state !== 'held' && !wait.departure)
      return { transaction, result: { transaction, claim } };
    result = wait.departure ?? 'held';
  } catch (error) {
    result = rows.isContention(error) ? 'held' : failureOf(handler, error);
  }
  await transaction.rollBack();
  return { transaction, result };
}

function pause(wait: KeyWait, tries: number): Promise<void> {
  return sleep(Math.min(backoffMs(CONTENTION_PAUSE, tries), wait.remainingMs));
}

function claimIn(
  transaction: Transaction,
  { policy, record, rows }: TransactionalHandler,
  key: CallKey,
): Promise<KeyClaim> {
  const claim = newRowClaim(key, policy, record, 'reply');
  return transaction.run((query) => claimKey(rows, query, key, claim));
}

function failureOf(handler: TransactionalHandler, error: unknown): Failure {
  // The table is missing, or a later release has written the key's row. No other provider would do better.
  if (isKeyTableError(error)) {
    const { message } = error;
    handler.warn(message);
    return mayHaveRun('INTERNAL', message);
  }
  if (handler.call.kind === 'event') handler.warnOfWait(error);
  else handler.warn(DATABASE_DOWN.message, error);
  return DATABASE_DOWN;
}
