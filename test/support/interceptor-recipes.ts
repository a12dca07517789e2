// The recipes of docs/interceptors.md, which holds excerpts of this file.
import { Logger } from '@nestjs/common';
import { BrokenCircuitError, circuitBreaker, ConsecutiveBreaker, handleWhen } from 'cockatiel';
import { type ClientInterceptor, WireError } from 'nestwire';

export function refreshing(newToken: () => Promise<string>): ClientInterceptor {
  return async (call, next) => {
    try {
      return await next(call);
    } catch (error) {
      const isRefused =
        error instanceof WireError && error.statusCode === 401 && error.outcome === 'not-run';
      if (!isRefused) throw error;
      return next({ ...call, headers: { ...call.headers, authorization: await newToken() } });
    }
  };
}

const logger = new Logger('Calls');

export const logging: ClientInterceptor = async (call, next) => {
  const startedAt = performance.now();
  const took = () => `${Math.round(performance.now() - startedAt)} ms`;
  try {
    const response = await next(call);
    logger.log(`${call.pattern} was answered by ${response.address} in ${took()}`);
    return response;
  } catch (error) {
    // A handler's message may quote the payload, so it stays out of the log.
    const reason = error instanceof WireError ? `${error.code}, ${error.outcome}` : 'an exception';
    logger.warn(`${call.pattern} failed in ${took()} with ${reason}`);
    throw error;
  }
};

export function timeouts(limits: Map<string, number>): ClientInterceptor {
  return (call, next) => next({ ...call, timeoutMs: call.timeoutMs ?? limits.get(call.pattern) });
}

export function breaker(halfOpenAfter: number): ClientInterceptor {
  // A 404 or a declined card comes from a service that works.
  const outages = handleWhen((error) => error instanceof WireError && error.statusCode >= 500);
  const policy = circuitBreaker(outages, { halfOpenAfter, breaker: new ConsecutiveBreaker(5) });
  return async (call, next) => {
    try {
      return await policy.execute(() => next(call));
    } catch (error) {
      if (!(error instanceof BrokenCircuitError)) throw error;
      throw new WireError({ code: 'UNAVAILABLE', message: 'Service Unavailable', cause: error });
    }
  };
}
