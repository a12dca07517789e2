import type { AsyncResource } from 'node:async_hooks';
import type { Source } from '../core/index.js';
import { ambientCall, runWithin } from './ambient-call.js';

/**
 * Ends a source in the async context that it is read in, so that a generator's `finally` block finds the
 * app's tenant or connection there. It does not rejoin that context's request: a call that releases a lock
 * must not go without a token because the request's caller has left. Nor does it join another's, as when
 * Ann's request ends Bob's stream.
 */
export function closeSource(source: Source, context: AsyncResource): Promise<void> {
  const closedBy = ambientCall.getStore();
  return context.runInAsyncScope(() => {
    const served = closedBy === ambientCall.getStore() ? closedBy : undefined;
    return runWithin(served, () => source.close());
  });
}
