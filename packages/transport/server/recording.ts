import type { Claim, ClaimKeeper, MaybePromise } from '../../core/index.js';
import { answerBytes, type AnswerFrame, encodeAnswer, FrameType } from '../../protocol/index.js';

/** The largest answer that is kept. A larger one still blocks a second run. */
const MAX_STORED_BYTES = 1024 * 1024;

/** A claim that a call owns. */
export interface Hold {
  readonly claim: Claim;
  /** Asked once, at the end: whether to free the key, or to record the answer under it. */
  settle(hasCallFailed: boolean): 'release' | 'record';
}

/** A call's answer on its way into the store, for duplicates to be given. */
export class Recording {
  readonly holds: Hold[] = [];
  private frames: AnswerFrame[] | undefined = [];
  private bytes = 0;

  constructor(private readonly keeper: ClaimKeeper) {}

  get isOverflowed(): boolean {
    return this.frames === undefined;
  }

  add(frame: AnswerFrame): void {
    this.bytes += answerBytes(frame);
    if (this.bytes > MAX_STORED_BYTES) this.frames = undefined;
    this.frames?.push(frame);
  }

  /** Settles every claim. It never fails: the caller gets its reply even if the store does not. */
  close(last: AnswerFrame): MaybePromise<unknown> {
    this.add(last);
    const answer = this.frames && encodeAnswer(this.frames, this.bytes);
    let writes: Promise<void>[] | undefined;
    for (const hold of this.holds) {
      const write = this.settle(hold, last.type === FrameType.Error, answer);
      if (write) (writes ??= []).push(write);
    }
    return writes && Promise.all(writes);
  }

  /** Settles one claim now, with no answer. */
  closeEarly(hold: Hold): void {
    const index = this.holds.indexOf(hold);
    if (index >= 0) void this.settle(this.holds.splice(index, 1)[0], false, undefined);
  }

  private settle(
    hold: Hold,
    hasCallFailed: boolean,
    answer: Buffer | undefined,
  ): MaybePromise<void> {
    const { claim } = hold;
    return hold.settle(hasCallFailed) === 'release'
      ? this.keeper.release(claim)
      : this.keeper.complete(claim, answer);
  }
}
