import { readBody } from '../../transport/index.js';

const FETCH_TIMEOUT_MS = 3000;
const MAX_BODY_BYTES = 1024 * 1024;

/**
 * Fetches a JSON object of at most 1 MiB, within 3 s, and follows no redirect. `what` names the
 * document in errors, which never quote the body.
 */
export async function fetchDocument(
  url: string,
  what: string,
  accept: string,
): Promise<Record<string, unknown>> {
  const { username, password } = new URL(url);
  // `fetch` refuses such a URL too, with an error that quotes it.
  if (username || password)
    throw new Error(`the URL of ${what} has a user name or a password, which is not supported.`);
  const response = await fetch(url, {
    headers: { accept },
    redirect: 'manual',
    signal: AbortSignal.timeout(FETCH_TIMEOUT_MS),
  }).catch((error: unknown) => {
    throw explain(error, what);
  });
  const body = await readBody(response, MAX_BODY_BYTES, what);
  if (response.status !== 200)
    throw new Error(`the server of ${what} answered ${response.status}.`);
  const document = parse(body);
  if (typeof document === 'object' && document !== null) return document as Record<string, unknown>;
  throw new Error(`the server of ${what} answered 200 with something that is not a JSON object.`);
}

/** For an unknown host, a closed port and a bad certificate alike, `fetch` says only "fetch failed". */
function explain(error: unknown, what: string): unknown {
  const { code } = Object((error as Error).cause) as { code?: unknown };
  if (typeof code !== 'string') return error;
  return new Error(`the server of ${what} could not be reached (${code}).`, { cause: error });
}

function parse(body: Buffer): unknown {
  try {
    // Unlike `toString`, a `TextDecoder` drops a byte-order mark.
    return JSON.parse(new TextDecoder().decode(body));
  } catch {
    return undefined;
  }
}
