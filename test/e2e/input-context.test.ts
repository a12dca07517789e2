// A call's input is the app's code, and may read its AsyncLocalStorage, or make calls of its own.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { ClientInterceptor } from 'nestwire';
import { firstValueFrom, type Observable } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, startHandlers, type TestClient } from '../support/apps.js';
import { gate } from '../support/waiting.js';

const tenants = new AsyncLocalStorage<string>();
const passing: ClientInterceptor = (call, next) => next(call);
const as = (name: string) => ({ headers: { authorization: name } });

const startTarget = () =>
  startHandlers({
    echo: (_, context) => context.getHeaders().get('authorization') ?? 'none',
    async first(_, context) {
      for await (const value of context.input) return value;
    },
  });

describe.each([[[]], [[passing]]])('with the interceptors %o, an input', (interceptors) => {
  const options = { forwardAuthorization: true, interceptors };

  test('is read and closed for its own call, and not for the request that made the client', async () => {
    const { port } = await startTarget();
    const [connected, released, closed] = [gate(), gate(), gate<unknown>()];
    let next: TestClient;
    async function* rows() {
      try {
        const row = [tenants.getStore(), await next.call('echo')];
        for (;;) yield row;
      } finally {
        closed.open(tenants.getStore());
      }
    }
    async function connect() {
      next = clientOf(port, options);
      await next.connect();
      connected.open();
      await released.opened;
    }
    const { client } = await startHandlers({
      connect: () => tenants.run('ann', connect),
      upload: () => tenants.run('bob', () => next.call('first', 0, { input: rows() })),
    });
    const held = client.call('connect', 0, as('ann'));
    await connected.opened;
    expect(await client.call('upload', 0, as('bob'))).toEqual(['bob', 'bob']);
    expect(await closed.opened).toBe('bob');
    released.open();
    await held;
  });

  test('belongs to the request that called send, whoever subscribes', async () => {
    const next = clientOf((await startTarget()).port, options);
    const [queued, released] = [gate<{ upload: Observable<unknown> }>(), gate()];
    async function* rows() {
      yield await next.call('echo');
    }
    const { client } = await startHandlers({
      queue() {
        queued.open({ upload: next.send('first', 0, { input: rows() }) });
        return released.opened;
      },
      drain: async () => firstValueFrom((await queued.opened).upload),
    });
    const held = client.call('queue', 0, as('bob'));
    expect(await client.call('drain', 0, as('ann'))).toBe('bob');
    released.open();
    await held;
  });

  test('is read with the tenant that called send, whoever subscribes', async () => {
    const client = clientOf((await startTarget()).port, options);
    async function* rows() {
      yield tenants.getStore();
    }
    const upload = tenants.run('bob', () => client.send('first', 0, { input: rows() }));
    expect(await tenants.run('ann', () => firstValueFrom(upload))).toBe('bob');
  });
});
