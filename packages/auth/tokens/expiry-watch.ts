import type { Authenticator } from '../guard/authenticator.js';
import { Refusal } from '../refusal.js';
import type { TokenLife } from './token-verifier.js';

/** How soon a sign-out, or a socket's new token, is noticed. Each check of a session is one call to its store. */
const RECHECK_MS = 2000;

/**
 * Calls `end` when a token expires or its session ends, and again at each later check. Returns a
 * function that stops the watch. `current` gives the token to check, which for a socket can change.
 * With `first`, a token that has just been checked, the first check waits; without it, that is made
 * at once.
 */
export function watchExpiry(
  authenticator: Authenticator,
  current: () => TokenLife | undefined | Promise<TokenLife | undefined>,
  end: (refusal: Refusal) => void,
  first?: TokenLife,
): () => void {
  let isStopped = false;
  let isAskingStore = false;
  let timer = checkIn(first ? waitFor(first) : 0);

  function checkIn(delayMs: number): NodeJS.Timeout {
    return setTimeout(() => void check(), delayMs).unref();
  }

  async function check(): Promise<void> {
    const token = await current();
    if (isStopped) return;
    const isExpired = token !== undefined && Date.now() >= token.expiresAtMs;
    // Set before the store is asked, so that one which does not answer cannot put off the expiry.
    timer = checkIn(token && !isExpired ? waitFor(token) : RECHECK_MS);
    if (isExpired) return end(Refusal.expired());
    if (!token || isAskingStore) return;
    isAskingStore = true;
    const refusal = await findRevocation(authenticator, token);
    isAskingStore = false;
    if (refusal && !isStopped) end(refusal);
  }

  return () => {
    isStopped = true;
    clearTimeout(timer);
  };
}

function waitFor({ expiresAtMs }: TokenLife): number {
  return Math.max(0, Math.min(RECHECK_MS, expiresAtMs - Date.now()));
}

async function findRevocation(
  authenticator: Authenticator,
  token: TokenLife,
): Promise<Refusal | undefined> {
  try {
    await authenticator.requireSession(token);
    return undefined;
  } catch (error) {
    // If the session store is down, the stream goes on, and `Outages` has logged the failure.
    // Ending every stream would only bring all their clients back at once.
    return error instanceof Refusal && error.statusCode === 401 ? error : undefined;
  }
}
