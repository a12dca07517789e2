import { type CallHandler, Controller, UseFilters, UseInterceptors } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import { lastValueFrom, throwError } from 'rxjs';
import { expect, test } from 'vitest';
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

test("an event fails with an async filter's error, from behind an interceptor", async () => {
  const { port } = await startProvider({ controllers: [Payments] });
  const client = clientOf(port);
  await lastValueFrom(client.emit('charge', 0));
  await until(() => logs.some((line) => line.includes('(402)')));
  const confirmed = lastValueFrom(client.emit('charge', 0, { confirm: 'handled' }));
  await expect(confirmed).rejects.toMatchObject(DECLINED);
});
