import { setTimeout as sleep } from 'node:timers/promises';
import { type Backoff, backoffMs } from '../../../core/index.js';
import { type AnswerFrame, busy, type Failure, replyFrame } from '../../../protocol/index.js';
import { chainOf } from '../route.js';
import { ServerCall } from '../server-call.js';

const RETRY: Backoff = { firstMs: 50, maxMs: 500 };

/** The event has been acknowledged, so this refusal asks its sender to take it back. */
const HANDED_BACK: Failure = busy(
  'UNAVAILABLE',
  'The provider shut down while the event was waiting for a store or for its turn (gracePeriodMs).',
);

/**
 * An event on the provider. Once it is acknowledged, its sender takes it for delivered and will not send
 * it again. So it runs even if the sender goes away, and it waits for a store that is down, where a
 * request would be refused.
 */
export class ServerEvent extends ServerCall {
  readonly kind = 'event';
  /** How many of its handlers are waiting for a store or for a place, and so have not started. */
  protected waitingHandlers = 0;
  private isLinkLost = false;

  get deadlineAt(): number {
    return Infinity;
  }

  get input(): undefined {
    return undefined;
  }

  /** This completes the sender's `emit`. The last frame later tells it that the provider has room again. */
  acknowledge(): void {
    this.connection.transport.replies.send(
      replyFrame(this.id, this.request.codec, undefined, false),
    );
  }

  override waitToStart<T>(wait: Promise<T>): Promise<T> {
    this.waitingHandlers++;
    return wait.finally(() => {
      this.waitingHandlers--;
    });
  }

  override async outlastOutage(tryAgain: () => Promise<boolean>): Promise<void> {
    this.host.admission.countStalled(this.route!, 1);
    try {
      for (let failures = 1; ; failures++) {
        await sleep(backoffMs(RETRY, failures));
        if (this.cancellation || this.isFinished || (await tryAgain())) return;
      }
    } finally {
      this.host.admission.countStalled(this.route!, -1);
    }
  }

  /** A shutdown is ending the event. If none of its handlers has started, another provider can run it. */
  override abort(reason: Failure): void {
    const isUnstarted =
      this.route && (!this.work || this.waitingHandlers === chainOf(this.route.handler).length);
    super.abort(isUnstarted ? HANDED_BACK : reason);
  }

  stream(): void {}

  onCancelledByCaller(): void {}

  onLinkLost(): void {
    this.isLinkLost = true;
  }

  protected get isCallerListening(): boolean {
    return !this.isLinkLost && !this.cancellation;
  }

  protected sendLast(last: AnswerFrame): void {
    if (this.isCallerListening) this.connection.transport.replies.send(last);
  }
}
