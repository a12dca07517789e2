import { setImmediate as nextTurn } from 'node:timers/promises';
import { type CallHandler, UseFilters, UseInterceptors } from '@nestjs/common';
import { Idempotent } from 'nestwire';
import { delay, lastValueFrom, type Observable, of, throwError, toArray } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { startHandlers } from '../support/apps.js';

const DECLINED = { statusCode: 402, message: 'Declined' };
const Intercepted = UseInterceptors({
  intercept: (_: unknown, next: CallHandler) => next.handle(),
});

const AnsweringLater = (answer: Observable<unknown>) =>
  UseFilters({ catch: () => nextTurn().then(() => answer) });
const Declining = AnsweringLater(throwError(() => DECLINED));

function charge(): never {
  throw new Error('No funds');
}

async function* statement() {
  yield 1;
  charge();
}

test("an async filter's error reaches the caller from behind an interceptor, and from a stream", async () => {
  const { client } = await startHandlers({
    charge: [Declining, Intercepted, charge],
    statement: [Declining, statement],
  });
  expect(await client.failure('charge', 0)).toMatchObject(DECLINED);
  expect(await client.failure('statement', 0)).toMatchObject(DECLINED);
});

test("a key keeps an async filter's error", async () => {
  const method = vi.fn(charge);
  const { client } = await startHandlers({
    charge: [Declining, Intercepted, Idempotent(), () => method()],
  });
  const options = { idempotencyKey: 'order-1' };
  expect(await client.failure('charge', 0, options)).toMatchObject(DECLINED);
  expect(await client.failure('charge', 0, options)).toMatchObject(DECLINED);
  expect(method).toHaveBeenCalledOnce();
});

test.each([
  ['at once', of(2, 3)],
  ['later', of(2, 3).pipe(delay(1))],
])("an async filter's values, given %s, follow the handler's", async (_, answer) => {
  const { client } = await startHandlers({ statement: [AnsweringLater(answer), statement] });
  expect(await lastValueFrom(client.send('statement', 0).pipe(toArray()))).toEqual([1, 2, 3]);
});
