import { openInput, type Source } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';

/**
 * A call's `input`, behind interceptors. A call that ends closes its input. But if it was refused before it
 * had read any, as for an expired token, a second `next` still needs all of it.
 */
export class SharedInput implements AsyncIterable<unknown> {
  wasRead = false;
  private readonly source: Source;

  constructor(
    input: AsyncIterable<unknown>,
    maxMessageBytes: number,
    onError: (failure: Failure) => void,
  ) {
    this.source = openInput(input, maxMessageBytes, onError);
  }

  [Symbol.asyncIterator](): AsyncIterator<unknown> {
    return {
      next: () => {
        this.wasRead = true;
        return this.source.next();
      },
      return: () => {
        if (this.wasRead) this.close();
        return Promise.resolve({ done: true, value: undefined });
      },
    };
  }

  /** A new object for each call, since no call takes an input that another has had. */
  lend(): AsyncIterable<unknown> {
    return { [Symbol.asyncIterator]: () => this[Symbol.asyncIterator]() };
  }

  close(): void {
    // The call has ended, so an error in the source's clean-up has nobody to go to.
    this.source.close().catch(() => undefined);
  }
}
