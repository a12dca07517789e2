// What becomes of a WireError that the app still holds after it has thrown it.
import { types } from 'node:util';
import { Controller, Get, UseFilters } from '@nestjs/common';
import { ExternalContextCreator } from '@nestjs/core/helpers/external-context-creator.js';
import { RpcException } from '@nestjs/microservices';
import { WireClient, WireError } from 'nestwire';
import { expect, test } from 'vitest';
import { startHandlers, startHttp } from '../support/apps.js';

const fail = (error: unknown) => () => Promise.reject(error);
const INVALID = { statusCode: 422, message: 'Invalid', errors: [{ rule: 1 }], path: ['body'] };
const HANDLERS = {
  crash: fail(new Error('hunter2')),
  invalid: fail(new RpcException(INVALID)),
  declined: fail(new RpcException({ statusCode: 402, status: 'stolen card' })),
};

/** Fails one HTTP request with `error`, and gives what the route's filter was handed. */
async function caughtByFilter(error: WireError) {
  let caught: any;
  @Controller()
  class Failing {
    @Get()
    @UseFilters({
      catch(seen, host) {
        caught = seen;
        host.getArgByIndex(1).end();
      },
    })
    get() {
      throw error;
    }
  }
  const { request } = await startHttp({ controllers: [Failing] });
  await request('/');
  return caught;
}

test.each<[string, (error: WireError) => unknown, object]>([
  ['replaced', (error) => Reflect.set(error, 'status', 'no'), { statusCode: 402, status: 'no' }],
  ['deleted', (error) => Reflect.deleteProperty(error, 'status'), { statusCode: 402 }],
])('a status that the app has %s does not come back in an HTTP filter', async (_, edit, body) => {
  const { client } = await startHandlers(HANDLERS);
  const error = await client.failure('declined');
  edit(error);
  expect(await caughtByFilter(error)).toBe(error);
  expect([error.status, error.getResponse()]).toEqual([402, body]);
});

test('an HTTP filter is handed an error that the app has frozen', async () => {
  const { client } = await startHandlers(HANDLERS);
  const error = await client.failure('declined');
  Object.freeze(error);
  expect(await caughtByFilter(error)).toBe(error);
});

test('an HTTP filter gets the very error, with a numeric status that is not sent on', async () => {
  const { client } = await startHandlers(HANDLERS);
  const error = await client.failure('crash');
  let given: any;
  @Controller()
  class Cached {
    @Get('bare') bare() {
      throw error;
    }
    @Get('filtered')
    @UseFilters({ catch: (seen: unknown) => ((given = seen), seen) })
    filtered() {
      throw error;
    }
  }
  const { request } = await startHttp({ controllers: [Cached] });
  const before = error.getError();
  expect((await request('/filtered')).body).toEqual((await request('/bare')).body);
  expect(given).toBe(error);
  expect([error.status, error.getError()]).toEqual([500, before]);
  expect(before).toMatchObject({ status: 'error' });
});

test("a subclass's #private fields work in an HTTP filter, and in what GraphQL is given", async () => {
  class OrderError extends WireError {
    readonly #order = 7;
    get order() {
      return this.#order;
    }
    override getResponse() {
      return { order: this.#order };
    }
  }
  const error = new OrderError({ message: 'No', details: { status: 'error', path: '/pay' } });
  @Controller()
  class Orders {
    @Get() get() {
      throw error;
    }
  }
  new WireClient();
  const { app, request } = await startHttp({ controllers: [Orders] });
  expect((await request('/')).body).toEqual({ order: 7 });
  expect(await caughtByFilter(error)).toBe(error);
  const orders: any = app.get(Orders);
  const creator: any = app.get(ExternalContextCreator);
  const defaults = Array.from({ length: 5 });
  const resolve = creator.create(orders, orders.get, 'get', ...defaults, 'graphql');
  const copy = await resolve().catch((thrown: unknown) => thrown);
  expect([copy instanceof OrderError, types.isNativeError(copy)]).toEqual([true, true]);
  expect([copy.order, copy.getResponse(), copy.stack]).toEqual([7, { order: 7 }, error.stack]);
  expect([copy.path, Reflect.get(error, 'path')]).toEqual([undefined, '/pay']);
});

test('wrapping an error once does not send its added fields when it is later thrown bare', async () => {
  const inner = await startHandlers(HANDLERS);
  const error = Object.assign(await inner.client.failure('invalid'), { note: 'for the log' });
  const { client } = await startHandlers({
    wrapped: fail(new RpcException(error)),
    bare: fail(error),
  });
  expect((await client.failure('wrapped')).details).toEqual({ ...INVALID, note: 'for the log' });
  expect((await client.failure('bare')).details).toEqual(INVALID);
});
