import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { EMPTY, type Observable, of, tap } from 'rxjs';
import { channels, type Claim, digest, fingerprintOf } from '../../core/index.js';
import { type AnswerFrame, decodeAnswer, type Failure, FrameType } from '../../protocol/index.js';
import { ambientCall } from '../ambient-call.js';
import { MAX_KEY_LENGTH } from '../client/client-options.js';
import { WireError } from '../errors/wire-error.js';
import type { Hold } from '../server/recording.js';
import type { ServerCall } from '../server/server-call.js';
import { VERDICT_FAILURES } from '../server/verdicts.js';
import { callOf, IDEMPOTENCY_KEY, type WireContext } from '../server/wire-context.js';

export type KeyReader = (payload: unknown, context: WireContext) => unknown;

export interface IdempotencyPolicy {
  readonly ttlMs: number;
  readonly required: boolean;
  readonly key: KeyReader | undefined;
  readonly scope: KeyReader | undefined;
}

/** One call's claim on an idempotency key. */
class KeyHold implements Hold {
  isEntered = false;
  private hasFailed = false;

  constructor(
    readonly claim: Claim,
    private readonly call: ServerCall,
  ) {}

  watch(results: Observable<unknown>): Observable<unknown> {
    this.hasFailed = false;
    return results.pipe(tap({ error: () => (this.hasFailed = true) }));
  }

  /** A pipe's refusal leaves the key unused, and so does an error that the handler has disowned. */
  isReleased(last: AnswerFrame): boolean {
    if (this.isEntered) return this.hasFailed && this.call.freesKeyOnError;
    return this.hasFailed || last.type === FrameType.Error;
  }
}

/**
 * Claims the key, after the guards. What is recorded under it is the answer as it leaves the
 * server, so a replay has been through the same serializers and filters, and shows no more.
 */
export class IdempotencyInterceptor implements NestInterceptor {
  private readonly holds = new WeakMap<object, KeyHold>();

  constructor(private readonly policy: IdempotencyPolicy) {}

  async intercept(execution: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const [payload, context] = execution.getArgs<unknown[]>();
    const call = callOf(context);
    if (!call) {
      if (!this.policy.required && !this.policy.key) return next.handle();
      throw new Error(
        'An @Idempotent handler was called through another transport, which has no idempotency store.',
      );
    }
    const key = this.keyOf(call, payload);
    if (key === undefined) return next.handle();
    // A second pass is an outer interceptor trying again, within the claim that the call holds.
    const held = this.holds.get(call);
    if (held) return held.watch(next.handle());

    const claim = this.claimFor(call, execution, key, payload);
    const verdict = await call.host.keeper.acquire(claim, call);
    if (verdict.state === 'done') return replay(call, verdict.outcome);
    if (verdict.state !== 'claimed') throw refusal(call, VERDICT_FAILURES[verdict.state]);
    const hold = new KeyHold(claim, call);
    if (!call.hold(hold)) throw refusal(call, VERDICT_FAILURES.running);
    this.holds.set(call, hold);
    return hold.watch(next.handle());
  }

  /** Called as the method starts. From here on the key is used up. */
  onHandlerEntered(): void {
    const call = ambientCall.getStore();
    const hold = call && this.holds.get(call);
    if (!hold || hold.isEntered) return;
    // The call ended while its pipes ran, and the key may already belong to a duplicate.
    if (call.isFinished) throw new WireError(VERDICT_FAILURES.running);
    hold.isEntered = true;
  }

  private keyOf(call: ServerCall, payload: unknown): string | undefined {
    const given = this.policy.key?.(payload, call.context) ?? call.getHeader(IDEMPOTENCY_KEY);
    if (given === undefined && !this.policy.required) return undefined;
    const key = asText(given);
    if (key && key.length <= MAX_KEY_LENGTH) return key;
    const message = `This handler needs an idempotency key of 1 to ${MAX_KEY_LENGTH} characters.`;
    throw refusal(call, { code: 'INVALID_ARGUMENT', outcome: 'not-run', message });
  }

  private scopeOf({ context }: ServerCall, payload: unknown): string | null {
    if (!this.policy.scope && !context.user) return null;
    const scope = asText(
      this.policy.scope ? this.policy.scope(payload, context) : context.user?.sub,
    );
    if (scope) return scope;
    // Sharing a scope instead would hand one user's reply to another.
    throw new Error('@Idempotent: `scope` returned nothing, or the user has no `sub`.');
  }

  private claimFor(
    call: ServerCall,
    execution: ExecutionContext,
    key: string,
    payload: unknown,
  ): Claim {
    const { config, keeper } = call.host;
    // Each of an event's handlers has its own record.
    const handler = call.route?.handler.isEventHandler
      ? `${execution.getClass().name}.${execution.getHandler().name}`
      : '';
    const { name = '', group = '' } = config.service ?? {};
    // Stored records are found by this digest, so its parts must never change.
    const parts = [name, group, call.request.pattern, handler, this.scopeOf(call, payload), key];
    return {
      key: digest(JSON.stringify(parts)),
      sequence: '',
      fingerprint: fingerprintOf(payload),
      owner: keeper.newOwner(),
      storeId: undefined,
      ttlMs: this.policy.ttlMs,
      tombstoneMs: 0,
    };
  }
}

function replay(call: ServerCall, stored: Buffer | undefined): Observable<unknown> {
  channels.replay.publish({ pattern: call.request.pattern, by: 'idempotency-key' });
  // An event has no answer to replay, and its other handlers may still have work to do.
  if (call.request.isEvent || call.route?.handler.next) return of(undefined);
  const frames = stored && decodeAnswer(stored);
  if (!frames) throw refusal(call, VERDICT_FAILURES.done);
  call.replay(frames);
  return EMPTY;
}

function refusal(call: ServerCall, failure: Failure): WireError {
  call.outcome = failure.outcome;
  return new WireError({ ...failure, pattern: call.request.pattern });
}

function asText(value: unknown): string | undefined {
  const isScalar =
    typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint';
  return isScalar ? String(value) : undefined;
}
