import type { AsyncResource } from 'node:async_hooks';
import {
  AlarmClock,
  type CallConnection,
  type CallHost,
  type CallInput,
  cancelled,
  digest,
  MAX_DURATION_MS,
  now,
  OwnContext,
  ServerRequest,
  WireContext,
  type WireHeaders,
  type WireUser,
} from '../transport/index.js';

export interface WireContextInit {
  headers?: WireHeaders;
  /** Its `roles` and `permissions` default to none. */
  user?: Pick<WireUser, 'sub'> & Partial<WireUser>;
  /** Default: `'test'`. */
  pattern?: string;
  /** Aborts the context's `signal`. */
  signal?: AbortSignal;
  /** Sets its `deadline`, at which its `signal` aborts. Default: none. */
  timeoutMs?: number;
  input?: Iterable<unknown> | AsyncIterable<unknown>;
  /** The key as a caller would give it. The context has its digest, as in a real call. */
  idempotencyKey?: string;
  isRecovery?: boolean;
  /** What a transactional handler finds in `context.tx`: a transaction of the test's own, or a mock. */
  tx?: unknown;
}

/** A request whose deadline and input are given, where a real one gets them from its connection. */
class TestRequest extends ServerRequest {
  givenDeadlineAt = Infinity;
  givenInput: CallInput | undefined;

  override get deadlineAt(): number {
    return this.givenDeadlineAt;
  }

  override get input(): CallInput | undefined {
    return this.givenInput;
  }
}

/**
 * A context for calling a handler's method directly. Its `once` just runs the work, and records nothing.
 *
 * @example
 * ```ts
 * import { createWireContext } from 'nestwire/testing';
 *
 * const context = createWireContext({ user: { sub: 'ann' }, headers: { tenant: 'acme' } });
 * context.getHeaders().get('tenant'); // 'acme'
 * context.setReplyHeader('Warehouse', 'north'); // as the handler would
 * context.getReplyHeaders().get('warehouse'); // 'north'
 * ```
 */
export function createWireContext(init: WireContextInit = {}): WireContext {
  const { pattern = 'test', timeoutMs = 0, signal, input, user } = init;
  const headers = Object.entries({
    ...init.headers,
    ...(init.idempotencyKey && { 'idempotency-key': init.idempotencyKey }),
  })
    .filter(([, value]) => value !== undefined && value !== null)
    .flatMap(([name, value]) => [name.toLowerCase(), String(value)]);
  const payload = Buffer.of();
  const request = {
    id: 1,
    attempt: 1,
    codec: 0,
    flags: 0,
    size: 0,
    retry: undefined,
    payload,
    pattern,
    headers,
    timeoutMs,
  };
  // The call is never admitted or answered, so it needs no more of a server than this.
  const host = {
    clock: new AlarmClock(),
    isClosing: false,
    // The deadline's timer keeps the call in memory after its test, and Jest must not report that.
    newAsyncContext: (): AsyncResource => new OwnContext('WireServerCall'),
  } as CallHost;
  const connection = { address: { host: '127.0.0.1', port: 0 } } as CallConnection;
  const call = new TestRequest(host, connection, request, undefined);
  // A timer takes a longer time, such as `Infinity`, for 1 ms.
  if (timeoutMs > 0 && timeoutMs <= MAX_DURATION_MS) {
    call.givenDeadlineAt = now() + timeoutMs;
    const passed = {
      code: 'DEADLINE_EXCEEDED',
      outcome: 'unknown',
      message: 'The deadline passed.',
    } as const;
    setTimeout(() => call.onCancelledByCaller(passed), timeoutMs).unref();
  }
  if (input) call.givenInput = inputOf(input);
  const cancel = (): void => call.onCancelledByCaller(cancelled(signal?.reason));
  if (signal?.aborted) cancel();
  else signal?.addEventListener('abort', cancel, { once: true });

  const key = call.getHeader('idempotency-key');
  const context = new WireContext(call, {
    key: key && digest(key),
    isRecovery: init.isRecovery,
    once: async (_query, work) => work(),
  });
  context.user = user && { ...user, roles: user.roles ?? [], permissions: user.permissions ?? [] };
  if (init.tx !== undefined) context.tx = init.tx;
  return context;
}

function inputOf(values: Iterable<unknown> | AsyncIterable<unknown>): CallInput {
  const input = {
    async *[Symbol.asyncIterator](): AsyncGenerator {
      yield* values;
    },
    onProgress(): void {},
    close(): void {},
  };
  return input as unknown as CallInput;
}
