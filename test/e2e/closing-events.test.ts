import { NestFactory } from '@nestjs/core';
import { expect, test } from 'vitest';
import { moduleOf, startHandlers } from '../support/apps.js';
import { gate } from '../support/waiting.js';

test('close also delivers an event that is emitted while it waits for another', async () => {
  const [first, second] = [gate<undefined>(), gate<undefined>()];
  const tokens = [first.opened, second.opened];
  const { client } = await startHandlers(
    { note: () => undefined },
    {},
    { headers: () => tokens.shift() },
  );
  const paid = client.tell('note', 'paid');
  const closed = client.close();
  const shipped = client.tell('note', 'shipped');
  first.open(undefined);
  await paid;
  setImmediate(second.open, undefined);
  await expect(Promise.all([shipped, closed])).resolves.toBeDefined();
});

test('close delivers the next event of a job, however many awaits lie between the two', async () => {
  const { client } = await startHandlers({ note: () => undefined });
  for (let awaits = 0; awaits < 16; awaits++) {
    const job = async () => {
      await client.tell('note', 'paid');
      for (let count = 0; count < awaits; count++) await Promise.resolve();
      await client.tell('note', 'shipped');
    };
    await expect(Promise.all([job(), client.close()])).resolves.toBeDefined();
  }
});

async function closeAppWith(hooks: object, signal?: string): Promise<void> {
  const providers = [{ provide: 'hooks', useValue: hooks }];
  const app = await NestFactory.createApplicationContext(moduleOf({ providers }));
  await (app as { close(signal?: string): Promise<void> }).close(signal);
}

test('an app closes only when all the events that a hook emits in turn have been taken', async () => {
  const { client } = await startHandlers({ note: () => undefined });
  const taken: string[] = [];
  const sayFarewell = async () => {
    for (const note of ['paid', 'shipped', 'stopped']) {
      await client.tell('note', note);
      taken.push(note);
    }
  };
  await closeAppWith({ onApplicationShutdown: () => void sayFarewell() });
  expect(taken).toEqual(['paid', 'shipped', 'stopped']);
});

test("an app's closing is not drawn out by the later events of other work", async () => {
  const [first, second, hookRan] = [gate<undefined>(), gate<undefined>(), gate<undefined>()];
  const tokens = [first.opened, second.opened];
  const { client } = await startHandlers(
    { note: () => undefined },
    {},
    { headers: () => tokens.shift() },
  );
  const closed = closeAppWith({
    onApplicationShutdown() {
      void client.tell('note', 'stopped');
      setImmediate(hookRan.open, undefined);
    },
  });
  await hookRan.opened;
  const other = client.tell('note', 'paid', { timeoutMs: 5000 });
  first.open(undefined);
  await closed;
  second.open(undefined);
  await expect(other).resolves.toBeUndefined();
});

test('after a signal, the last step waits for an earlier event of a client that nobody closes', async () => {
  const token = gate<undefined>();
  const { client } = await startHandlers(
    { note: () => undefined },
    {},
    { headers: () => token.opened },
  );
  let isTaken = false;
  client.emit('note', 'paid').subscribe({ complete: () => (isTaken = true) });
  const onApplicationShutdown = () => void setImmediate(token.open, undefined);
  await closeAppWith({ onApplicationShutdown }, 'SIGTERM');
  expect(isTaken).toBe(true);
});

test('with no signal, an app closes without waiting for such an event', async () => {
  const token = gate<undefined>();
  const { client } = await startHandlers(
    { note: () => undefined },
    {},
    { headers: () => token.opened },
  );
  const paid = client.tell('note', 'paid', { timeoutMs: 5000 });
  await closeAppWith({});
  token.open(undefined);
  await expect(paid).resolves.toBeUndefined();
});
