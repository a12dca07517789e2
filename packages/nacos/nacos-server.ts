import { now, quote, readBody } from '../core/index.js';
import { type NacosApi, type Operation, V1, V3 } from './nacos-apis.js';
import type { NacosConfig } from './nacos-options.js';

const MAX_BODY_BYTES = 16 * 1024 * 1024;
/** What a server answers on a path of the generation that it does not have. */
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
}

interface HttpAnswer {
  readonly status: number;
  readonly text: string;
  /** Empty unless the body is a JSON object. */
  readonly fields: Record<string, unknown>;
}

/** The server is up, and has refused the request. */
export class NacosRefusal extends Error {}

/** One Nacos server: which generation of the API it speaks, and the token that it has given. */
export class NacosServer {
  private api: NacosApi = V3;
  private token: { readonly value: string; readonly renewAt: number } | undefined;

  constructor(
    readonly url: string,
    private readonly config: NacosConfig,
  ) {}

  /** Throws an error that is safe to log. */
  async ask(operation: Operation, parameters: Query, signal: AbortSignal): Promise<NacosAnswer> {
    const hasLiveToken = this.token !== undefined && now() < this.token.renewAt;
    if (!hasLiveToken) await this.logIn(signal);
    let [response, api] = await this.send(operation, parameters, signal);
    // A restart, or a change of the server's key, ends a token early.
    if (REFUSED.has(response.status) && hasLiveToken) {
      await this.logIn(signal);
      [response, api] = await this.send(operation, parameters, signal);
    }
    const { code, [api.listField]: listed } = response.fields;
    const isUnknownInstance = operation === 'beat' && code === api.notFoundCode;
    const isValid =
      operation === 'list' ? Array.isArray(listed) : code !== undefined || response.text === 'ok';
    if (!isUnknownInstance && (response.status !== 200 || !api.okCodes.includes(code) || !isValid))
      throw this.errorOf(response);
    return { isUnknownInstance, instances: Array.isArray(listed) ? listed : [] };
  }

  private async logIn(signal: AbortSignal): Promise<void> {
    const { username, password } = this.config;
    if (username === undefined || password === undefined) return;
    const askedAt = now();
    const [{ status, fields }] = await this.send('login', { username, password }, signal);
    const { accessToken, tokenTtl } = fields;
    if (typeof accessToken !== 'string' || !/^[!-~]+$/.test(accessToken)) {
      throw new (status < 500 ? NacosRefusal : Error)(
        `answered ${status} to the login. Check the username and the password`,
      );
    }
    this.token = {
      value: accessToken,
      renewAt: askedAt + (Number(tokenTtl) || 60) * 1000 * RENEW_AT,
    };
  }

  /** A server can be upgraded, or rolled back, behind its address, so either API may stop working. */
  private async send(
    operation: Operation,
    parameters: Query,
    signal: AbortSignal,
  ): Promise<[HttpAnswer, NacosApi]> {
    const { api } = this;
    const response = await this.fetch(api, operation, parameters, signal);
    if (!NO_SUCH_API.has(response.status)) return [response, api];
    const other = (this.api = api === V3 ? V1 : V3);
    return [await this.fetch(other, operation, parameters, signal), other];
  }

  private async fetch(
    api: NacosApi,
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
    const headers: Query =
      this.token && !isLogin ? { authorization: `Bearer ${this.token.value}` } : {};

    const limit = new AbortController();
    const abort = (): void => limit.abort();
    const timer = setTimeout(abort, signal.aborted ? 0 : timeoutMs);
    signal.addEventListener('abort', abort);
    try {
      const body = isLogin ? form : undefined;
      const init = { method, headers, body, redirect: 'manual', signal: limit.signal } as const;
      const response = await fetch(this.url + path + query, init);
      const text = (await readBody(response, MAX_BODY_BYTES, 'its answer')).toString();
      return { status: response.status, text, fields: parseFields(text) };
    } catch (error) {
      const { cause, message } = error as Error & { cause?: NodeJS.ErrnoException };
      throw new Error(
        limit.signal.aborted
          ? `did not answer within ${timeoutMs} ms`
          : `failed (${cause?.code ?? cause?.message ?? message})`,
      );
    } finally {
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
    }
  }

  private errorOf({ status, text, fields }: HttpAnswer): Error {
    const said = [fields.data, fields.message, text].find((part) => typeof part === 'string')!;
    const advice = !REFUSED.has(status)
      ? ''
      : this.token
        ? ". Check the user's permissions in the namespace"
        : '. Give the options "username" and "password"';
    const shown = this.token ? said.replaceAll(this.token.value, '…') : said;
    return new (status < 500 ? NacosRefusal : Error)(
      `answered ${status}: ${quote(shown)}${advice}`,
    );
  }
}

function parseFields(text: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === 'object' ? { ...value } : {};
  } catch {
    return {};
  }
}
