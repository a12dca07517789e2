import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { EMPTY, finalize, type Observable, of } from 'rxjs';
import { channels, type Claim, digest, fingerprintOf } from '../../core/index.js';
import { decodeAnswer, type Failure } from '../../protocol/index.js';
import { MAX_KEY_LENGTH } from '../client/client-options.js';
import { WireError } from '../errors/wire-error.js';
import type { ServerCall } from '../server/server-call.js';
import { VERDICT_FAILURES } from '../server/verdicts.js';
import { callOf, IDEMPOTENCY_KEY, type WireContext } from '../server/wire-context.js';
import { type Entrance, KeyHold } from './key-hold.js';

export type KeyReader = (payload: unknown, context: WireContext) => unknown;

export interface IdempotencyPolicy {
  readonly ttlMs: number;
  readonly required: boolean;
  readonly key: KeyReader | undefined;
  readonly scope: KeyReader | undefined;
}

interface Bid {
  readonly controller: unknown;
  /** Set once the claim is won. */
  hold?: KeyHold;
}

/** The records that each call has bid for. */
const bids = new WeakMap<ServerCall, Map<string, Bid>>();

/**
 * Claims the key, after the guards. What is recorded under it is the answer as it leaves the
 * server, so a replay has been through the same serializers and filters, and shows no more.
 */
export class IdempotencyInterceptor implements NestInterceptor {
  constructor(
    private readonly policy: IdempotencyPolicy,
    private readonly entrance: Entrance,
  ) {}

  async intercept(execution: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const [payload, context] = execution.getArgs<unknown[]>();
    const call = callOf(context);
    if (!call && (this.policy.required || this.policy.key)) {
      throw new Error(
        'An @Idempotent handler was called through another transport, which has no idempotency store.',
      );
    }
    const key = call && this.keyOf(call, payload);
    if (!call || key === undefined) return this.entrance.approach(next);

    const claim = this.claimFor(call, execution, key, payload);
    const bid = bidFor(call, claim, execution);
    // A second pass is an outer interceptor trying again, within the claim that the call holds.
    if (bid.hold && call.holds(bid.hold)) return bid.hold.watch(next);

    const verdict = await call.host.keeper.acquire(claim, call);
    if (verdict.state === 'done') return replay(call, verdict.outcome);
    if (verdict.state !== 'claimed') throw refusal(call, VERDICT_FAILURES[verdict.state]);
    const hold = (bid.hold = new KeyHold(claim, call, this.entrance));
    if (!call.hold(hold)) throw refusal(call, VERDICT_FAILURES.running);
    // Held to the end of the event, two duplicates could each win one handler and wait for the other's.
    return hasNoAnswer(call)
      ? hold.watch(next).pipe(finalize(() => call.settleEarly(hold)))
      : hold.watch(next);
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

function bidFor(call: ServerCall, { key }: Claim, execution: ExecutionContext): Bid {
  const controller = execution.getClass();
  const ofCall = bids.get(call) ?? new Map<string, Bid>();
  const bid = ofCall.get(key) ?? { controller };
  bids.set(call, ofCall.set(key, bid));
  if (bid.controller === controller) return bid;
  throw new Error(
    `@Idempotent: two handlers of one event are named ${controller.name}.${execution.getHandler().name}, and would share a record. Rename one.`,
  );
}

function hasNoAnswer({ request, route }: ServerCall): boolean {
  return request.isEvent || route?.handler.isEventHandler === true;
}

function replay(call: ServerCall, stored: Buffer | undefined): Observable<unknown> {
  channels.replay.publish({ pattern: call.request.pattern, by: 'idempotency-key' });
  // The event's other handlers may still have work to do.
  if (hasNoAnswer(call)) return of(undefined);
  const frames = stored && decodeAnswer(stored);
  if (!frames) throw refusal(call, VERDICT_FAILURES.done);
  call.replay(frames);
  return EMPTY;
}

function refusal(call: ServerCall, failure: Failure): WireError {
  return (call.refusal = new WireError({ ...failure, pattern: call.request.pattern }));
}

function asText(value: unknown): string | undefined {
  const isScalar =
    typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint';
  return isScalar ? String(value) : undefined;
}
