import { lastValueFrom } from 'rxjs';
import type { CallOptions } from '../client/client-options.js';
import type { WireClient } from '../client/wire-client.js';
import { patternOf, type Remote, type ServiceContract } from './define-service.js';

/** An object with the contract's methods, which call through `client`. */
export function createRemote<Api>(
  contract: ServiceContract<Api>,
  client: WireClient,
  options?: CallOptions,
): Remote<Api> {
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
      // JSON would turn a trailing undefined into null, and so hide the parameter's default.
      while (args.length > 0 && args.at(-1) === undefined) args.pop();
      const replies = client.send<unknown>(pattern, args, options);
      if (kind === 'call') return lastValueFrom(replies, { defaultValue: undefined });
      // The contract says 'stream' for a method that returns an Observable and for one that returns
      // an AsyncIterable, so the result is both. Both are cold, so only the one that is used makes
      // a call.
      const values = client.stream<unknown>(pattern, args, options);
      return Object.assign(replies, {
        [Symbol.asyncIterator]: () => values[Symbol.asyncIterator](),
      });
    };
  }
  return remote as Remote<Api>;
}
