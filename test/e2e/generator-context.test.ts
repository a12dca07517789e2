// A handler's generator sees the app's async context as any other method does.
import { AsyncLocalStorage } from 'node:async_hooks';
import { type NestInterceptor, UseInterceptors } from '@nestjs/common';
import { finalize, map, Observable } from 'rxjs';
import { streamResponse } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { until } from '../support/waiting.js';

const tenants = new AsyncLocalStorage<string>();
const tenant: NestInterceptor = {
  intercept: (execution, next) =>
    tenants.run(execution.switchToRpc().getData(), () => next.handle()),
};

async function* who() {
  yield tenants.getStore();
  yield tenants.getStore();
}

async function startLocks() {
  const { port } = await startHandlers({
    token: (_, context) => context.getHeaders().get('authorization'),
  });
  return clientOf(port, {
    forwardAuthorization: true,
    headers: { authorization: 'Bearer service' },
  });
}

test('a generator has what an interceptor has entered around next.handle()', async () => {
  const { client } = await startHandlers({ who: [UseInterceptors(tenant), who] });
  expect(await Array.fromAsync(client.stream('who', 'ann'))).toEqual(['ann', 'ann']);
});

test("a generator that a queue starts at the end of another call has its own call's tenant", async () => {
  const line: (() => void)[] = [];
  const startNext = () => line.shift()?.();
  const queue: NestInterceptor = {
    intercept(_, next) {
      const values = next.handle().pipe(finalize(startNext));
      return new Observable((subscriber) => {
        line.push(() => values.subscribe(subscriber));
      });
    },
  };
  const { client } = await startHandlers({ who: [UseInterceptors(tenant, queue), who] });
  const replies = ['ann', 'bob'].map((name) => Array.fromAsync(client.stream('who', name)));
  await until(() => line.length === 2);
  tenants.run('ann', startNext);
  expect(await Promise.all(replies)).toEqual([
    ['ann', 'ann'],
    ['bob', 'bob'],
  ]);
});

test("a paused generator that is cancelled cleans up with its tenant, and the service's token", async () => {
  const locks = await startLocks();
  const cleanedUp = Promise.withResolvers<unknown[]>();
  async function* rows() {
    try {
      for (;;) yield 'x'.repeat(100_000);
    } finally {
      cleanedUp.resolve([tenants.getStore(), await locks.call('token', 0)]);
    }
  }
  const { client } = await startHandlers({ rows: [UseInterceptors(tenant), rows] });
  const stream = client.stream('rows', 'ann', { headers: { authorization: 'Bearer ann' } });
  const reader = stream[Symbol.asyncIterator]();
  await reader.next();
  await reader.return!();
  expect(await cleanedUp.promise).toEqual(['ann', 'Bearer service']);
});

test("a generator that another user's request ends does not clean up with that user's token", async () => {
  const locks = await startLocks();
  const cleanedUp = Promise.withResolvers<unknown>();
  async function* rows() {
    try {
      for (;;) yield 'x'.repeat(100_000);
    } finally {
      cleanedUp.resolve(locks.call('token', 0));
    }
  }
  const file = await streamResponse(rows());
  const { client } = await startHandlers({
    async kick() {
      file.getStream().destroy();
      return cleanedUp.promise;
    },
  });
  const headers = { authorization: 'Bearer ann' };
  expect(await client.call('kick', 0, { headers })).toBe('Bearer service');
});

test('a generator keeps what it has entered itself', async () => {
  async function* names() {
    for (const name of ['ann', 'bob']) {
      tenants.enterWith(name);
      yield tenants.getStore();
      yield tenants.getStore();
    }
  }
  const expected = ['ann', 'ann', 'bob', 'bob'];
  const { client } = await startHandlers({ names });
  expect(await Array.fromAsync(client.stream('names', 0))).toEqual(expected);
  const file = await streamResponse(names());
  expect((await file.getStream().toArray()).join('').match(/\w+/g)).toEqual(expected);
});

test('interceptors and the codec have what a generator has entered for each value', async () => {
  async function* names() {
    for (const name of ['ann', 'bob']) {
      tenants.enterWith(name);
      yield { toJSON: () => tenants.getStore() };
    }
  }
  const label: NestInterceptor = {
    intercept: (_, next) => next.handle().pipe(map((value) => [tenants.getStore(), value])),
  };
  const { client } = await startHandlers({ names: [UseInterceptors(label), names] });
  expect(await Array.fromAsync(client.stream('names', 0))).toEqual([
    ['ann', 'ann'],
    ['bob', 'bob'],
  ]);
});

test('a generator keeps what it has entered after an empty chunk', async () => {
  async function* names() {
    for (const name of ['ann', 'bob']) {
      tenants.enterWith(name);
      yield ' ';
      yield tenants.getStore();
      yield '';
    }
  }
  const file = await streamResponse(names(), { format: 'bytes' });
  expect((await file.getStream().toArray()).join('')).toBe(' ann bob');
});
