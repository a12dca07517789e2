// Events that were emitted while no provider was connected, and all wait for the same one.
import { EventPattern } from '@nestjs/microservices';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { until } from '../support/waiting.js';

test('an event that is emitted as the status changes does not overtake them', async () => {
  const seen: unknown[] = [];
  const step = (name: unknown) => seen.push(name);
  const { port } = await startProvider({ controllers: [controllerOf({ step }, EventPattern)] });
  const client = clientOf(port);
  client.status.subscribe((status) => status === 'connected' && client.emit('step', 'online'));
  await Promise.all([client.tell('step', 1), client.tell('step', 2)]);
  await until(() => seen.length === 3);
  expect(seen).toEqual([1, 2, 'online']);
});
