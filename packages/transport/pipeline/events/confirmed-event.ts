import { type Alarm, now } from '../../../core/index.js';
import { type AnswerFrame, errorFrame, FrameType, mayHaveRun } from '../../../protocol/index.js';
import { ServerEvent } from './server-event.js';

/** How often an overdue event looks whether the handlers that were running have ended. */
const RECHECK_MS = 500;

const DEADLINE_PASSED = mayHaveRun(
  'DEADLINE_EXCEEDED',
  'The deadline passed before the event had been handled.',
);

/**
 * An event whose sender waits for its last frame, which says whether all of its handlers have succeeded.
 *
 * A handler that has started runs to its end whatever becomes of the sender, as a plain event's does, so it
 * is given no deadline. But a sender that gets no confirmation in time sends the event again. If a store is
 * down or a key is stuck, those repeats would fill the provider. So the handlers that are still waiting to
 * start at the deadline are dropped, as soon as no other is running.
 */
export class ConfirmedEvent extends ServerEvent implements Alarm {
  alarmAt = Infinity;
  alarmIndex = -1;
  private isOverdue = false;

  override get isConfirmed(): boolean {
    return true;
  }

  startDeadline(): void {
    const { timeoutMs } = this.request;
    if (timeoutMs > 0) this.host.clock.set(this, now() + timeoutMs);
  }

  onAlarm(): void {
    this.sendErrorNow(DEADLINE_PASSED);
    this.isOverdue = true;
    const isOnlyWaiting = !this.work || (this.waitingHandlers > 0 && !this.work.hasHandlerAtWork);
    if (isOnlyWaiting) this.cancel(DEADLINE_PASSED);
    else this.host.clock.set(this, now() + RECHECK_MS);
  }

  override finish(last: AnswerFrame): void {
    this.host.clock.clear(this);
    super.finish(last);
  }

  protected override get isCallerListening(): boolean {
    return !this.isOverdue && super.isCallerListening;
  }

  protected override sendLast(last: AnswerFrame): void {
    // Details that are too large for the sender would make it close the connection.
    const isTooLarge = (last.payload?.length ?? 0) > this.connection.transport.maxReplyBytes;
    const verdict =
      last.type === FrameType.Error && isTooLarge
        ? errorFrame(this.id, { ...last.failure, details: undefined })
        : last;
    super.sendLast(this.record?.isReplay ? { ...verdict, isReplay: true } : verdict);
  }
}
