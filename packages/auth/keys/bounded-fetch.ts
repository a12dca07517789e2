import { now, readBody } from '../../transport/index.js';

export const FETCH_TIMEOUT_MS = 3000;
const MAX_BODY_BYTES = 1024 * 1024;
/** After a failed fetch, calls are refused for this long without another. */
const RETRY_AFTER_MS = 1000;

export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

/**
 * A `fetch` that refuses a body over 1 MiB. After a failure it rejects at once for a second, so
 * that a server that is down is not asked again for each incoming request. `what` names the
 * document in errors.
 */
export function boundedFetch(what: string): Fetch {
  let retryAt = 0;
  return async (url, init) => {
    if (now() < retryAt) throw new Error(`the last fetch of ${what} failed.`);
    try {
      const response = await fetch(url, init);
      const body = await readBody(response, MAX_BODY_BYTES, what);
      if (response.status !== 200)
        throw new Error(`the server of ${what} answered ${response.status}.`);
      return new Response(body);
    } catch (error) {
      retryAt = now() + RETRY_AFTER_MS;
      throw error;
    }
  };
}
