import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { isKeyTableError, type KeyRow, type RowClaim } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import { CLAIM_FAILURES } from '../claim-failures.js';
import { hasNoAnswer, publishReplay } from '../replay.js';
import { decodeResult } from '../tables/stored-result.js';
import { begin } from './begin.js';
import {
  COMMIT_LOST,
  CONTENDED,
  ENDED_EARLY,
  NOT_COMMITTED,
  outOfTime,
  STORED_BY_ONCE,
} from './failures.js';
import { InterceptedMethod } from './intercepted-method.js';
import { decodeReply, encodeReply, sendStored } from './stored-reply.js';
import { type Transaction, TransactionTimeout } from './transaction.js';
import type { TransactionalHandler } from './transactional-handler.js';

/**
 * Runs a `transactional` handler from its guards on, and answers its call once the reply is committed. What
 * it throws goes to Nest's filters. Where it returns nothing, the call has been answered, or is an event.
 *
 * There is one way to commit. Every other way out of here rolls back, and so frees the key.
 */
export async function runTransactional(handler: TransactionalHandler): Promise<unknown> {
  const { call, invocation, record } = handler;
  const key = handler.requireKey();
  // With no key, only its call id can tell a resend. An event that need not ask the store must not be overtaken here.
  const decision = key ? 'run' : record.claimRetry();
  if ((decision instanceof Promise ? await decision : decision) !== 'run') return undefined;
  // A call must not wait for its place under `@MaxConcurrentCalls` with a transaction open. One that is
  // refused instead may be a replay, which needs no place, so it takes its own after the claim.
  const place = invocation.limit?.place;
  if (place && (!key || place.mayWait) && (await place.take())) return undefined;

  const begun = await call.waitToStart(begin(handler, key));
  if (!('transaction' in begun)) return refuse(handler, begun);
  const { transaction, claim } = begun;
  try {
    record.onChecked();
    // It is not enumerable, so that logging a context does not print the database's password.
    const tx = { value: transaction.tx, writable: true, configurable: true, enumerable: false };
    Object.defineProperty(handler.context, 'tx', tx);
    if (claim.state === 'found') return await replay(handler, transaction, claim.row);
    if (place && (await place.take())) return undefined;

    handler.hasStarted = true;
    const method = new InterceptedMethod(handler, transaction, invocation.method);
    invocation.followWith(method);
    const reply = await transaction.run(() => method.run());
    if (!reply.isComplete) return reply.value;

    const stored = encodeReply(handler, reply.value);
    await storeAndCommit(handler, transaction, claim.claims, stored);
    return sendStored(handler, stored) ? undefined : reply.value;
  } catch (error) {
    throw explain(handler, error);
  } finally {
    // A timeout interceptor's answer goes out at once, but the connection stays with the method that is using it.
    if (invocation.isWorking) void invocation.idle().then(() => transaction.rollBack());
    else await transaction.rollBack();
  }
}

function explain(handler: TransactionalHandler, error: unknown): unknown {
  if (error instanceof TransactionTimeout) return handler.loggedErrorOf(outOfTime(error.timeoutMs));
  // The app has chosen what to tell its caller, even if the database's error is the `cause` of that.
  if (error instanceof HttpException || error instanceof RpcException) return error;
  return handler.rows.isContention(error) ? handler.errorOf(CONTENDED, error) : error;
}

function refuse(handler: TransactionalHandler, failure: Failure): undefined {
  const { call } = handler;
  // Thrown, a refusal would go through the filters, and lose the mark that sends the client elsewhere.
  // But something may have run already: another handler of an event, or this one before a hook's retry.
  if (!failure.refusal || call.route!.handler.next || handler.hasStarted)
    throw handler.errorOf(failure);
  call.fail(failure);
}

/** Answers a repeat of a key that has been committed. Its own transaction is then rolled back. */
async function replay(
  handler: TransactionalHandler,
  transaction: Transaction,
  { fingerprint, content, result }: KeyRow,
): Promise<unknown> {
  const { call, policy, record } = handler;
  if (fingerprint !== record.fingerprintFor(policy)) throw handler.errorOf(CLAIM_FAILURES.conflict);
  // The handler committed by itself, or one that used `context.once` committed though its work had failed.
  if (!result) throw handler.errorOf(CLAIM_FAILURES.abandoned);
  if (content !== 'reply' && !hasNoAnswer(call)) return revive(handler, transaction, result);
  announceReplay(handler);
  return sendStored(handler, result) ? undefined : decodeReply(handler, result);
}

function announceReplay(handler: TransactionalHandler): void {
  handler.record.setReplayed(handler, true);
  publishReplay(handler.call, 'idempotency-key');
}

/** `context.once` has stored its work's result, from which the method and the interceptors may have taken secrets out. */
async function revive(
  handler: TransactionalHandler,
  transaction: Transaction,
  stored: Buffer,
): Promise<unknown> {
  const { options } = handler.policy;
  if (!options.revive) throw handler.errorOf(STORED_BY_ONCE);
  const standIn = async (): Promise<unknown> =>
    options.revive!(await decodeResult(stored, undefined), handler.context);
  const method = new InterceptedMethod(handler, transaction, standIn);
  const { value } = await transaction.run(() => method.run());
  announceReplay(handler);
  return value;
}

/**
 * There is a statement before every COMMIT, even with no key, which shows that the transaction is sound. If
 * the handler has swallowed an error, PostgreSQL takes COMMIT for ROLLBACK, and most libraries report success.
 */
async function storeAndCommit(
  handler: TransactionalHandler,
  transaction: Transaction,
  [last, ...others]: readonly RowClaim[],
  stored: Buffer,
): Promise<void> {
  const { rows } = handler;
  try {
    for (const claim of others)
      await transaction.run((query) => rows.complete(query, claim, stored));
    await transaction.commit((query) =>
      last ? rows.complete(query, last, stored) : rows.requireTransaction(query),
    );
    handler.mayHaveCommitted = true;
  } catch (error) {
    // With a cause, the database did not find the table, as after the handler's `SET LOCAL search_path`.
    const isTableMissing = isKeyTableError(error) && error.cause !== undefined;
    const hasEndedEarly = isKeyTableError(error) && !isTableMissing;
    const isRefused = isTableMissing || rows.isRefusedCommit(error);
    const isLost = transaction.mayHaveCommitted && !isRefused;
    handler.mayHaveCommitted = hasEndedEarly || isLost;
    if (hasEndedEarly) throw handler.loggedErrorOf(ENDED_EARLY);
    if (isLost) throw handler.loggedErrorOf(COMMIT_LOST, error);
    if (error instanceof TransactionTimeout || rows.isContention(error)) throw error;
    throw handler.loggedErrorOf(NOT_COMMITTED, error);
  }
}
