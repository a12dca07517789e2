import { once } from 'node:events';
import type { Socket } from 'node:net';
import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { until } from '../support/waiting.js';

test.for(['is open', 'has just been left'])(
  'a provider that writes before it reads is still told of close(), if a call with retries %s',
  async (state) => {
    const gates: (() => void)[] = [];
    let signal: AbortSignal | undefined;
    const { client } = await startHandlers({
      hang: (_data, context) => {
        signal = context.signal;
        return once(context.signal, 'abort');
      },
      gated: () => new Promise<void>((resolve) => gates.push(resolve)),
    });
    const hanging = client.send('hang', 0, { retries: 1 }).subscribe({ error: () => undefined });
    const others = Promise.allSettled([client.call('gated'), client.call('gated')]);
    await until(() => signal && gates.length === 2);

    if (state !== 'is open') hanging.unsubscribe();
    await client.close();
    // Each reply is a write of its own, and no socket is read in between.
    for (const open of gates) {
      open();
      for (let tick = 0; tick < 5; tick++) await new Promise((done) => process.nextTick(done));
    }

    await others;
    expect((await until(() => signal!.reason)).code).toBe('CANCELLED');
  },
);

test('close() lets go of its socket, even if the provider never closes its own end', async () => {
  const { client } = await startHandlers({ hang: (_data, { signal }) => once(signal, 'abort') });
  await client.connect();
  const hanging = client.call('hang').catch(() => undefined);
  const socket = client.unwrap<Socket>();
  // Like a frozen provider, this one then never hears of the end.
  socket.end = () => socket;

  await Promise.all([client.close(), hanging]);

  expect(await until(() => socket.destroyed)).toBe(true);
});
