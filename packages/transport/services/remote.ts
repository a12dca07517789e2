import type { CallOptions } from '../client/client-options.js';
import { lastValue } from '../client/last-reply.js';
import type { WireClient } from '../client/wire-client.js';
import { describeSkipped, SKIPPED_ARGUMENTS } from '../skipped-arguments.js';
import { patternOf, type Remote, type ServiceContract } from './define-service.js';
import { ManagedClient } from './managed-client.js';

/** An object with the contract's methods, which call through `client`. */
export function createRemote<Api>(
  contract: ServiceContract<Api>,
  client: WireClient,
  options?: CallOptions,
): Remote<Api> {
  const keepsUndefined = client instanceof ManagedClient && client.keepsUndefined;
  const remote: Record<string, unknown> = {
    withOptions: (more: CallOptions) =>
      createRemote(contract, client, {
        ...options,
        ...more,
        headers: { ...options?.headers, ...more.headers },
      }),
  };
  for (const [method, kind] of Object.entries(contract.methods)) {
    const pattern = patternOf(contract, method);
    remote[method] = (...args: unknown[]): unknown => {
      // Even an older provider then applies the defaults of the last parameters.
      while (args.length > 0 && args.at(-1) === undefined) args.pop();
      const skipped = keepsUndefined ? undefined : describeSkipped(pattern, args);
      // Headers that an app has copied from its own caller may describe that caller's arguments.
      const callOptions =
        (skipped ?? options?.headers?.[SKIPPED_ARGUMENTS]) === undefined
          ? options
          : { ...options, headers: { ...options?.headers, [SKIPPED_ARGUMENTS]: skipped } };
      const replies = client.send<unknown>(pattern, args, callOptions);
      // Not `client.call`, which limits how long the values after the first may take.
      if (kind === 'call') return lastValue(replies);
      // The contract says 'stream' for a method that returns an Observable and for one that returns
      // an AsyncIterable, so the result is both. Both are cold, so only the one that is used makes
      // a call.
      const values = client.stream<unknown>(pattern, args, callOptions);
      return Object.assign(replies, {
        [Symbol.asyncIterator]: () => values[Symbol.asyncIterator](),
      });
    };
  }
  return remote as Remote<Api>;
}
