import { now, quote } from '../core/index.js';
import { httpRequest } from './http-request.js';
import { type NacosApi, type Operation, V1, V3 } from './nacos-apis.js';
import type { NacosConfig } from './nacos-options.js';

/** What Nacos 2 answers on a v3 path, or Nacos 3.2 on a v1 path. */
const NO_SUCH_API = new Set([404, 410, 501]);
const REFUSED = new Set([401, 403]);
/** The share of a token's life after which another is fetched. */
const RENEW_AT = 0.8;

export type Query = Record<string, string>;

export interface NacosAnswer {
  /** Set for a heartbeat of an instance that the server does not have. */
  readonly isUnknownInstance: boolean;
  /** Set for a listing. */
  readonly instances: readonly unknown[];
  /** Whether so few are healthy that Nacos lists them all as healthy. Undefined from the v3 API, which does not say. */
  readonly isProtecting: boolean | undefined;
}

interface Route {
  readonly base: string;
  readonly api: NacosApi;
}

interface HttpAnswer {
  readonly status: number;
  readonly text: string;
  /** Empty unless the body is a JSON object. */
  readonly fields: Record<string, unknown>;
}

/** The server is up, and has refused the request. */
export class NacosRefusal extends Error {}

/**
 * One Nacos server: which generation of the API it speaks, and the token that it has given.
 *
 * Nothing in an address says which Nacos is behind it, so this finds out by trying. For example, the first
 * request to a Nacos 2 goes to `/nacos/v3/…` and gets a 404. It is repeated at `/nacos/v1/…`, and later
 * requests go straight there.
 */
export class NacosServer {
  /** Each pair of a base URL and an API that the server may have. The one that last worked comes first. */
  private readonly routes: Route[];
  private token: string | undefined;
  private loginFailure: Error | undefined;
  /** When to fetch a new token, on the `now()` clock. */
  private logInAt = 0;

  constructor(
    readonly url: string,
    private readonly config: NacosConfig,
  ) {
    // `http://nacos:8848/` may mean that Nacos is at the root. Or the slash is only a habit, and Nacos is
    // at `/nacos` as usual. Both are tried.
    const bases = url.endsWith('/') ? [`${url}nacos`, url.slice(0, -1)] : [url];
    this.routes = bases.flatMap((base) => [V3, V1].map((api) => ({ base, api })));
  }

  /** Throws an error that is safe to log. */
  async ask(operation: Operation, parameters: Query, signal: AbortSignal): Promise<NacosAnswer> {
    const hasLoggedIn = now() < this.logInAt;
    if (!hasLoggedIn) await this.logIn(signal);
    let [response, api] = await this.send(operation, parameters, signal);
    // Our token has not expired, and yet it is refused. Nacos may have restarted, or have a new signing
    // key, so we log in again, once.
    if (REFUSED.has(response.status) && hasLoggedIn) {
      await this.logIn(signal);
      [response, api] = await this.send(operation, parameters, signal);
    }
    if (REFUSED.has(response.status) && this.loginFailure) throw this.loginFailure;
    const { code, [api.listField]: listed } = response.fields;
    // Nacos answers 404 with a `code` for a service that has no instance left. A 404 without one is about
    // the path, as from a proxy, and is an error.
    if (operation === 'inspect' && response.status === 404 && code !== undefined)
      return { isUnknownInstance: false, isProtecting: undefined, instances: [] };
    const isUnknownInstance = operation === 'beat' && code === api.notFoundCode;
    // A proxy's login page also has the status 200, so the body must look like one of Nacos's.
    const isValid =
      operation === 'list' || operation === 'inspect'
        ? Array.isArray(listed)
        : code !== undefined || response.text === 'ok';
    if (!isUnknownInstance && (response.status !== 200 || !api.okCodes.includes(code) || !isValid))
      throw this.errorOf(response);
    const isProtecting = api === V3 ? undefined : response.fields.reachProtectionThreshold === true;
    return { isUnknownInstance, isProtecting, instances: Array.isArray(listed) ? listed : [] };
  }

  private async logIn(signal: AbortSignal): Promise<void> {
    const { username, password } = this.config;
    if (username === undefined || password === undefined) return;
    const askedAt = now();
    const [{ status, fields }] = await this.send('login', { username, password }, signal);
    const { accessToken, tokenTtl } = fields;
    this.token =
      typeof accessToken === 'string' && /^[!-~]+$/.test(accessToken) ? accessToken : undefined;
    this.logInAt = askedAt + (Number(tokenTtl) || 60) * 1000 * RENEW_AT;
    // A Nacos whose authentication is off may fail every login, and still serve requests. So a failed login
    // is not thrown here. It is kept as the explanation, in case a request is then refused.
    const problem = `answered ${status} to the login. Check the username and the password`;
    this.loginFailure = this.token ? undefined : errorForStatus(status, problem);
  }

  /**
   * Tries each route until one has the path. The choice is never final, since a server can be upgraded from
   * Nacos 2 to 3, or rolled back, behind its address.
   */
  private async send(
    operation: Operation,
    parameters: Query,
    signal: AbortSignal,
  ): Promise<[HttpAnswer, NacosApi]> {
    for (let tried = 1; ; tried++) {
      const [route] = this.routes;
      const response = await this.fetch(route, operation, parameters, signal);
      // A 404 to `inspect` may be about the service, so it says nothing of the route.
      if (!NO_SUCH_API.has(response.status) || operation === 'inspect')
        return [response, route.api];
      // Another request may have met the same 404, and have moved this route to the back already.
      if (this.routes[0] === route) this.routes.push(this.routes.shift()!);
      if (tried === this.routes.length) return [response, route.api];
    }
  }

  private async fetch(
    { base, api }: Route,
    operation: Operation,
    parameters: Query,
    signal: AbortSignal,
  ): Promise<HttpAnswer> {
    const [method, path] = api.routes[operation];
    const { timeoutMs } = this.config;
    const form = new URLSearchParams(parameters);
    // Passwords and tokens stay out of the URL, which a server or a proxy may log.
    const isLogin = operation === 'login';
    const query = isLogin ? '' : `${path.includes('?') ? '&' : '?'}${form.toString()}`;
    const headers: Query = {};
    if (isLogin) headers['content-type'] = 'application/x-www-form-urlencoded';
    else if (this.token) headers.authorization = `Bearer ${this.token}`;

    const limit = new AbortController();
    const abort = (): void => limit.abort();
    const timer = setTimeout(abort, signal.aborted ? 0 : timeoutMs);
    signal.addEventListener('abort', abort);
    try {
      const options = { method, headers, ca: this.config.ca, signal: limit.signal };
      const { status, text } = await httpRequest(
        base + path + query,
        options,
        isLogin ? form.toString() : undefined,
      );
      return { status, text, fields: parseFields(text) };
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw new Error(
        limit.signal.aborted
          ? `did not answer within ${timeoutMs} ms`
          : `failed (${code ?? message})`,
      );
    } finally {
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
    }
  }

  private errorOf({ status, text, fields }: HttpAnswer): Error {
    const said = [fields.data, fields.message, text].find((part) => typeof part === 'string')!;
    // The answer may repeat our token, and this error will be logged.
    const shown = this.token ? said.replaceAll(this.token, '…') : said;
    return errorForStatus(status, `answered ${status}: ${quote(shown)}${this.adviceFor(status)}`);
  }

  private adviceFor(status: number): string {
    if (!REFUSED.has(status)) return '';
    return this.token
      ? ". Check the user's permissions in the namespace"
      : '. Give the options "username" and "password"';
  }
}

/** Only a status of 500 or above counts as an outage of the server. */
function errorForStatus(status: number, message: string): Error {
  return status < 500 ? new NacosRefusal(message) : new Error(message);
}

function parseFields(text: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === 'object' ? { ...value } : {};
  } catch {
    return {};
  }
}
