import { type CallHandler, Controller, UseFilters, UseInterceptors } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import { defer, delay, lastValueFrom, of, throwError } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { clientOf, logs, startProvider } from '../support/apps.js';
import { until } from '../support/waiting.js';

const DECLINED = { statusCode: 402, message: 'Declined' };

@Controller()
class Payments {
  @EventPattern('charge')
  @UseFilters({ catch: async () => throwError(() => DECLINED) })
  @UseInterceptors({ intercept: (_: unknown, next: CallHandler) => next.handle() })
  charge() {
    throw new Error('No funds');
  }
}

const unstarted = vi.fn(() => of(0));

@Controller()
class Receipts {
  @EventPattern('charge')
  send() {
    // An Observable as a value, which comes after the sibling's error and is no filter's answer.
    return of(defer(unstarted)).pipe(delay(1));
  }
}

test.each([
  ['its only handler', [Payments]],
  ['the first of its handlers', [Payments, Receipts]],
  ['the last of its handlers', [Receipts, Payments]],
])("an event fails with an async filter's error, from %s", async (_, controllers) => {
  const { port } = await startProvider({ controllers });
  const client = clientOf(port);
  await lastValueFrom(client.emit('charge', 0));
  await until(() => logs.some((line) => line.includes('(402)')));
  const confirmed = lastValueFrom(client.emit('charge', 0, { confirm: 'handled' }));
  await expect(confirmed).rejects.toMatchObject(DECLINED);
  expect(unstarted).not.toHaveBeenCalled();
});
