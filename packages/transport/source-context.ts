import { AsyncResource } from 'node:async_hooks';
import type { Source } from '../core/index.js';
import { ambientCall, runWithin } from './ambient-call.js';

/** The async context in which a source was given. A generator would otherwise run in that of whoever reads it. */
export class SourceContext {
  private resource = new AsyncResource('WireSource');

  /** Runs the code that reads the source and passes its values on. */
  run<Result>(reader: () => Result): Result {
    return this.resource.runInAsyncScope(reader);
  }

  /**
   * Reads a value, from inside `run`. As in a `for await` loop, a tenant that a generator sets with
   * `enterWith` is there for the reader, and at the next read.
   */
  read(source: Source): Promise<IteratorResult<unknown, unknown>> {
    const result = source.next();
    this.resource = new AsyncResource('WireSource');
    return result;
  }

  /**
   * Ends the source, so that a generator's `finally` block finds the app's tenant or connection. It does not
   * rejoin this context's request: a call that releases a lock must not go without a token because the
   * request's caller has left. Nor does it join another's, as when Ann's request ends Bob's stream.
   */
  close(source: Source): Promise<void> {
    const closedBy = ambientCall.getStore();
    return this.run(() => {
      const served = closedBy === ambientCall.getStore() ? closedBy : undefined;
      return runWithin(served, () => source.close());
    });
  }
}
