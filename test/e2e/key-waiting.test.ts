import { Idempotent } from 'nestwire';
import { describe, expect, test, vi } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };

describe('maxWaitMs with a store', () => {
  async function startSlow(maxWaitMs: number, ttlMs?: number) {
    const [working, done] = [gate(), gate()];
    const handler = vi.fn(async () => {
      working.open();
      await done.opened;
      return 'paid';
    });
    const provider = await startHandlers({ pay: [Idempotent({ maxWaitMs, ttlMs }), handler] });
    return { ...provider, working, done, handler };
  }

  test('a duplicate gets 409, which its key does not keep', async () => {
    const { client, working, done, handler } = await startSlow(20);
    const first = client.call('pay', 0, key);
    await working.opened;
    for (const retries of [0, 2]) {
      expect(await client.failure('pay', 0, { ...key, retries })).toMatchObject({
        code: 'ABORTED',
        statusCode: 409,
        outcome: 'unknown',
      });
    }
    done.open();
    expect([await first, await client.call('pay', 0, key)]).toEqual(['paid', 'paid']);
    expect([handler.mock.calls.length, logs]).toEqual([1, []]);
  });

  test("a duplicate's resend is not given its 409 as a stored answer", async () => {
    // With so short a `ttlMs`, a call with retries has a record of its own.
    const { client, port, working, done } = await startSlow(200, 1000);
    const first = client.call('pay', 0, key);
    await working.opened;
    const [started, relay, onReplay] = [
      record('nestwire:server:start'),
      await relayTo(port),
      vi.fn(),
    ];
    const told = clientOf(relay.port, { retries: 1 }).failure('pay', 0, { ...key, onReplay });
    await until(() => started.length === 1);
    relay.cut();
    expect(await told).toMatchObject({ statusCode: 409 });
    expect(onReplay).not.toHaveBeenCalled();
    done.open();
    await first;
  });

  test.each([undefined, 1000])('a resend waits for its first attempt (ttlMs %s)', async (ttlMs) => {
    const { client, port, working, done } = await startSlow(1, ttlMs);
    const started = record('nestwire:server:start');
    const relay = await relayTo(port);
    const reply = clientOf(relay.port, { retries: 1 }).call('pay', 0, key);
    await working.opened;
    relay.cut();
    await until(() => started.length === 2);
    // This one has begun to wait after the resend, and has run out of time.
    expect(await client.failure('pay', 0, key)).toMatchObject({ statusCode: 409 });
    done.open();
    expect(await reply).toBe('paid');
  });
});
