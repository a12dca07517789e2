import {
  type Failure,
  FrameType,
  type ReplyFrame,
  type RequestFrame,
} from '../../protocol/index.js';
import { type Alarm, now } from '../alarm-clock.js';
import { type Backoff, backoffMs } from '../backoff.js';
import type { BalancedCall } from '../balancing/balancer.js';
import { channels } from '../channels.js';
import { Endpoint } from '../providers/endpoint.js';
import type { Waiter } from '../providers/provider-pool.js';
import { Attempt, type AttemptOwner } from './attempt.js';
import { CLIENT_CLOSED, linkLost, notResent, timedOut } from './call-failures.js';
import { RESEND_WINDOW_MS } from './call-identity.js';
import type { Caller } from './caller.js';
import { Detour, type Doubt } from './detour.js';

const RESEND: Backoff = { firstMs: 25, maxMs: 2000 };
const ALL_BUSY: Backoff = { firstMs: 10, maxMs: 250 };

export interface CallRequest extends BalancedCall {
  readonly isEvent: boolean;
  readonly codec: number;
  readonly head: Uint8Array;
  readonly payload: Uint8Array;
  readonly timeoutMs: number;
  readonly attemptTimeoutMs: number;
  readonly retries: number;
}

/** A call ends with one reply marked `end`, or with one failure. An event's first reply ends it. */
export interface CallListener {
  onReply(reply: ReplyFrame): void;
  onFailure(failure: Failure): void;
}

/**
 * - `waiting`: for a provider to connect or to have room, until `giveUpAt`.
 * - `pausing`: in the backoff before a resend.
 * - `trying`: `attempt` is queued or sent. Its own time limit runs from the sending.
 * - `streaming`: `attempt` has given a value, so no time limit or retry applies any more.
 */
type State = 'waiting' | 'pausing' | 'trying' | 'streaming' | 'ended';

/** One call, from its first attempt to its end: which provider, how long, and whether again. */
export class Call implements AttemptOwner, Alarm, Waiter {
  alarmAt = Infinity;
  alarmIndex = -1;
  /** The provider of the latest attempt. */
  address: string | undefined;
  private state: State = 'ended';
  private readonly startedAt = now();
  /** Most calls are sent within `start`, and need not read the clock again. */
  private isStarting = true;
  private giveUpAt = Infinity;
  private attempt: Attempt | undefined;
  /** Attempts that timed out. They stay open, and the first answer from any attempt counts. */
  private overdue: Attempt[] | undefined;
  private detour: Detour | undefined;
  private slot = -1;
  private callId = 0n;

  constructor(
    private readonly caller: Caller,
    private readonly request: CallRequest,
    private readonly listener: CallListener,
  ) {}

  /** How often the call has been sent, refusals aside. */
  get attempts(): number {
    return 1 + (this.detour?.resends ?? 0);
  }

  start(): void {
    const { caller, request } = this;
    const refusal =
      request.timeoutMs > 0
        ? caller.admit(request.head.length + request.payload.length)
        : timedOut('timeoutMs', 0);
    if (refusal) return this.listener.onFailure(refusal);
    if (request.retries > 0) {
      this.slot = caller.identity.takeSlot();
      this.callId = caller.identity.nextCallId();
      caller.budget.recordCall(this.startedAt);
    }
    this.state = 'trying';
    this.route();
    this.isStarting = false;
  }

  /** Ends the call from this side. A `'not-run'` failure is corrected for what has been sent. */
  abort(failure: Failure): void {
    if (this.state === 'ended') return;
    const isStreaming = this.state === 'streaming';
    const mayHaveRun = this.attempt?.isSent === true || this.detour?.doubt !== undefined;
    this.enter('ended');
    this.attempt?.cancel();
    const outcome = isStreaming ? 'ran' : mayHaveRun ? 'unknown' : 'not-run';
    this.listener.onFailure(failure.outcome === 'not-run' ? { ...failure, outcome } : failure);
  }

  frameFor(attempt: Attempt): RequestFrame {
    const { isEvent, codec, head, payload, timeoutMs, attemptTimeoutMs } = this.request;
    const time = this.isStarting ? this.startedAt : now();
    if (attemptTimeoutMs !== Infinity || this.detour) this.setAlarm(time + attemptTimeoutMs);
    const leftMs = Math.max(Math.ceil(this.startedAt + timeoutMs - time), 1);
    const { slot, callId } = this;
    // Every attempt names the store of the first one that may have run.
    attempt.storeId = this.detour?.doubt?.storeId ?? attempt.storeId;
    return {
      type: isEvent ? FrameType.Event : FrameType.Request,
      codec,
      id: attempt.id,
      timeoutMs: isEvent || leftMs === Infinity ? 0 : leftMs,
      attempt: this.attempts,
      retry:
        slot < 0
          ? undefined
          : { clientId: this.caller.identity.clientId, slot, callId, storeId: attempt.storeId },
      head,
      payload,
    };
  }

  onReply(attempt: Attempt, reply: ReplyFrame): void {
    if (this.state === 'ended') return;
    this.follow(attempt);
    this.enter(reply.end || this.request.isEvent ? 'ended' : 'streaming');
    this.listener.onReply(reply);
  }

  onFailure(attempt: Attempt, failure: Failure): void {
    if (this.state === 'ended') return;
    if (!failure.refusal || this.state === 'streaming') {
      this.follow(attempt);
      this.attempt = undefined;
      this.abort(failure);
    } else if (attempt === this.attempt) {
      this.onRefused(attempt, failure);
    }
  }

  onLost(attempt: Attempt, cause: Error | undefined): void {
    if (this.state === 'ended' || attempt !== this.attempt) return;
    if (this.caller.pool.isClosed) this.abort(CLIENT_CLOSED);
    else if (this.state === 'streaming') this.abort(linkLost(cause));
    else this.resend(attempt, 'link-lost', linkLost(cause));
  }

  onPoolChange(): void {
    if (this.state === 'pausing' && !this.caller.pool.isClosed) this.caller.pool.wait(this);
    else if (this.state === 'waiting' || this.state === 'pausing') this.route();
  }

  onAlarm(): void {
    const { attempt, request } = this;
    if (now() >= this.startedAt + request.timeoutMs) {
      attempt?.recordTimeout();
      this.abort(timedOut('timeoutMs', request.timeoutMs));
    } else if (attempt?.isSent) {
      attempt.recordTimeout();
      this.resend(
        attempt,
        'attempt-timeout',
        timedOut('attemptTimeoutMs', request.attemptTimeoutMs),
      );
    } else {
      this.detour?.busy.clear();
      this.route();
    }
  }

  /** Starts an attempt if a provider can take one. */
  private route(): void {
    const { caller, detour, request } = this;
    const { pool } = caller;
    if (pool.isClosed) return this.abort(CLIENT_CLOSED);
    // Past the window, the first attempt's record may be gone. That holds in a queue too.
    const sendBy = detour?.doubt ? this.startedAt + RESEND_WINDOW_MS : Infinity;
    if (detour?.doubt && now() >= sendBy) {
      return this.abort(notResent(detour.doubt.failure, 'It began over ten minutes ago.'));
    }
    const candidates = detour ? detour.candidates(pool.connected) : pool.preferred;
    if (candidates.length === 0) return this.wait();
    const endpoint = caller.pick(candidates, request);
    if (!(endpoint instanceof Endpoint)) return this.abort(endpoint);

    this.enter('trying');
    if (!detour?.lastRefusal) this.giveUpAt = Infinity;
    this.setAlarm(sendBy);
    this.address = endpoint.address;
    this.attempt = new Attempt(
      this,
      endpoint,
      endpoint.connection!,
      request.codec,
      request.payload.length,
    );
    this.attempt.start();
  }

  /** No provider can take the call now. It has `connectTimeoutMs` to find one. */
  private wait(): void {
    const { caller, detour } = this;
    const { pool } = caller;
    const time = now();
    if (this.giveUpAt === Infinity) this.giveUpAt = time + caller.settings.connectTimeoutMs;
    const isHopeless = detour !== undefined && pool.size > 0 && detour.strangers.size >= pool.size;
    if (time >= this.giveUpAt || isHopeless) {
      const failure = detour?.lastRefusal ?? pool.explainUnavailable();
      return this.abort(detour?.doubt ? notResent(detour.doubt.failure, failure.message) : failure);
    }
    this.enter('waiting');
    const pauseMs =
      detour && detour.busy.size > 0 ? backoffMs(ALL_BUSY, ++detour.pauses) : Infinity;
    this.setAlarm(Math.min(time + pauseMs, this.giveUpAt));
    pool.wait(this);
  }

  /** The attempt provably did not run, so the call moves on without spending a retry. */
  private onRefused(attempt: Attempt, failure: Failure): void {
    const detour = (this.detour ??= new Detour());
    this.attempt = undefined;
    detour.lastRefusal = failure;
    // A first attempt is refused for its store only if the provider's identity has just changed.
    const isStranger = failure.refusal === 'other-store' && detour.doubt !== undefined;
    (isStranger ? detour.strangers : detour.busy).add(attempt.endpoint);
    if (now() >= this.giveUpAt) this.wait();
    else this.route();
  }

  /** The attempt may have run. With retries, the provider's record makes another one safe. */
  private resend(attempt: Attempt, reason: Doubt['reason'], failure: Failure): void {
    const { caller, request } = this;
    const time = now();
    if (this.attempts > request.retries) return this.abort(failure);
    if (!caller.budget.tryRetry(time)) {
      return this.abort(notResent(failure, "The client's retry budget is spent."));
    }
    const detour = (this.detour ??= new Detour());
    const { endpoint, storeId } = attempt;
    detour.doubt = { reason, endpoint, storeId, failure };
    detour.lastRefusal = undefined;
    detour.resends++;
    if (reason === 'attempt-timeout') (this.overdue ??= []).push(attempt);
    this.attempt = undefined;
    this.giveUpAt = Infinity;
    this.enter('pausing');
    this.setAlarm(time + backoffMs(RESEND, detour.resends));
    caller.pool.wait(this);
    channels.retry.publish({
      pattern: request.pattern,
      attempt: this.attempts,
      reason,
      address: endpoint.address,
    });
  }

  /** Makes the attempt that answered the call's only one. */
  private follow(winner: Attempt): void {
    if (!this.overdue) return;
    const attempts = [...this.overdue, this.attempt];
    this.overdue = undefined;
    this.attempt = winner;
    this.address = winner.endpoint.address;
    for (const attempt of attempts) if (attempt !== winner) attempt?.cancel();
  }

  private enter(state: State): void {
    const { caller, request, state: before } = this;
    this.state = state;
    if (before === 'waiting' || before === 'pausing') caller.pool.stopWaiting(this);
    if (before === 'streaming' || (state !== 'streaming' && state !== 'ended')) return;
    caller.clock.clear(this);
    caller.discharge(request.head.length + request.payload.length);
    if (this.slot >= 0) caller.identity.freeSlot(this.slot);
    if (this.overdue) for (const attempt of this.overdue) attempt.cancel();
  }

  private setAlarm(stepEndsAt: number): void {
    this.caller.clock.set(this, Math.min(stepEndsAt, this.startedAt + this.request.timeoutMs));
  }
}
