// A client interceptor that calls `next` again, as to send a new token.
import { Readable } from 'node:stream';
import { type ClientInterceptor, Idempotent } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { heldWork } from '../support/held-work.js';
import { failing, type Handlers, start } from '../support/intercepted.js';
import { refreshing } from '../support/interceptor-recipes.js';
import { relayTo } from '../support/raw-peer.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf, until } from '../support/waiting.js';

const repeating =
  (change: object = {}): ClientInterceptor =>
  (call, next) =>
    next(call).catch(() => next({ ...call, ...change }));

async function startGuarded(handlers: Handlers) {
  const imports = [WireAuthModule.forRoot({ secret: SECRET })];
  return (await startProvider({ imports, controllers: [controllerOf(handlers)] })).port;
}
const expiredToken = () => tokenFor('ann', { exp: 1 });

describe('a second next', () => {
  const fresh = refreshing(async () => tokenFor('billing'));
  const whoami = (_: unknown, context: any) => context.user.sub;

  test('sends a new token, and the caller hears of one response', async () => {
    const options = { headers: { authorization: expiredToken() }, interceptors: [fresh] };
    const client = clientOf(await startGuarded({ whoami }), options);
    const responses: unknown[] = [];
    const onResponse = (response: unknown) => responses.push(response);
    expect([await client.call('whoami', 0, { onResponse }), responses.length]).toEqual([
      'billing',
      1,
    ]);
  });

  test('never replaces a forwarded token', async () => {
    const options = { forwardAuthorization: true, interceptors: [fresh] };
    const hop = clientOf(await startGuarded({ whoami }), options);
    const { client } = await startHandlers({ outer: () => hop.call('whoami') });
    const headers = { authorization: expiredToken() };
    expect(await client.failure('outer', 0, { headers })).toMatchObject({ statusCode: 401 });
    expect(await client.call('outer')).toBe('billing');
  });

  test("asks the client's headers function again", async () => {
    const tokens = [expiredToken(), tokenFor('billing')];
    const options = {
      headers: () => ({ authorization: tokens.shift() }),
      interceptors: [repeating()],
    };
    expect(await clientOf(await startGuarded({ whoami }), options).call('whoami')).toBe('billing');
  });

  test('sends an input that has not been read, and no other', async () => {
    const port = await startGuarded({
      all: (_, { input }) => Array.fromAsync(input),
      half: async (_, { input }) => {
        for await (const _each of input) failing(503)();
      },
    });
    const options = { headers: { authorization: expiredToken() }, interceptors: [fresh] };
    const input = Readable.from(['a', 'b']);
    expect(await clientOf(port, options).call('all', 0, { input })).toEqual(['a', 'b']);
    const signedIn = { headers: { authorization: tokenFor('ann') }, interceptors: [repeating()] };
    expect(
      await clientOf(port, signedIn).failure('half', 0, { input: Readable.from(['a', 'b']) }),
    ).toMatchObject({
      statusCode: 503,
      message: expect.stringContaining('input has been read'),
    });
  });

  test('is refused while the first is pending, and after it has resolved', async () => {
    const work = heldWork();
    const refusals: string[] = [];
    const twice: ClientInterceptor = async (call, next) => {
      const first = next(call);
      refusals.push((await errorOf(next(call))).outcome);
      work.endAll();
      await first;
      refusals.push((await errorOf(next(call))).outcome);
      return first;
    };
    const { client } = await start({ work: work.handler }, [twice]);
    await client.call('work', 1);
    await until(() => refusals.length === 2);
    expect([refusals, work.started]).toEqual([['unknown', 'ran'], [1]]);
  });

  async function cutOnce(interceptors: ClientInterceptor[], options: object) {
    let runs = 0;
    const { port } = await startHandlers({
      pay: [Idempotent(), () => ++runs],
      other: () => ++runs,
    });
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { interceptors });
    await client.connect();
    relay.once('reply', () => 'cut');
    const told = await client
      .call('pay', 0, options)
      .catch(({ code, outcome }) => `${code} ${outcome}`);
    return [told, runs];
  }
  const key = { idempotencyKey: 'k' };

  test.each([
    ['the same key', {}, key, 1],
    ['no key', {}, {}, 'UNAVAILABLE unknown'],
    ['a key that the first lacked', key, {}, 'UNAVAILABLE unknown'],
    ['another key', { idempotencyKey: 'new' }, key, 'UNAVAILABLE unknown'],
    ['another pattern', { pattern: 'other' }, key, 'UNAVAILABLE unknown'],
    ['options that are refused', { retries: -1 }, key, 'INVALID_ARGUMENT unknown'],
  ])('after an unknown outcome, with %s', async (_, change, options, told) => {
    expect(await cutOnce([repeating(change)], options)).toEqual([told, 1]);
  });

  test("leaves the outcome true, even if an interceptor throws the first one's error", async () => {
    const stale: ClientInterceptor = async (call, next) => {
      const first = await errorOf(next({ ...call, retries: -1 }));
      return next(call).catch(() => Promise.reject(first));
    };
    expect(await cutOnce([stale], {})).toEqual(['INVALID_ARGUMENT unknown', 1]);
  });
});
