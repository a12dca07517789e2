import { cancelled } from '../../../core/index.js';
import type { CreditWindow } from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import { serialized } from '../call-site.js';
import type { EncodedValue, OutgoingStream, StreamCall } from '../streams/outgoing-stream.js';
import { InterceptedCall } from './intercepted-call.js';

/** One iteration of `stream` behind interceptors. Its reader paces the call of whichever `next` is answered. */
export class InterceptedStream extends InterceptedCall<OutgoingStream> implements StreamCall {
  get isAborted(): boolean {
    return this.signal?.aborted === true;
  }

  get abortError(): unknown {
    return serialized(this.site, this.errorFor(cancelled(this.signal?.reason)));
  }

  get window(): CreditWindow | undefined {
    return this.message?.window;
  }

  get isEnded(): boolean {
    return this.message?.isEnded === true;
  }

  get isOverrun(): boolean {
    return this.message?.isOverrun === true;
  }

  get isOutOfCredit(): boolean {
    return this.message?.isOutOfCredit === true;
  }

  read(value: EncodedValue): unknown {
    try {
      return this.message!.read(value);
    } catch (error) {
      throw serialized(this.site, error as WireError);
    }
  }
}
