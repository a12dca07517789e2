import { lastValueFrom } from 'rxjs';
import type { Registry } from 'nestwire';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, logs, startProbe } from '../support/apps.js';
import { record } from '../support/channels.js';
import { freePort, HOST } from '../support/ports.js';
import { repeat } from '../support/waiting.js';

const LIMIT_MS = 400;

/** Blocks the event loop for longer than the limit. */
function stall() {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LIMIT_MS + 100);
}

describe("a client's own stall is not the provider's silence", () => {
  test('while it connects', async () => {
    const { port } = await startProbe();
    const client = clientOf(port, { connectTimeoutMs: LIMIT_MS });
    const pending = [client.call('echo', 1), client.tell('note', 1), client.connect()];
    const health = client.ping();
    stall();
    await Promise.all(pending);
    expect([await health, logs]).toMatchObject([[{ state: 'ready' }], []]);
  });

  test('while it waits for its registry', async () => {
    const { port, probe } = await startProbe();
    const service = { name: 'orders', group: '', version: '' };
    const registry: Registry = {
      watch(_, onChange) {
        setImmediate(() => setTimeout(onChange, 5, [{ ...service, host: HOST, port, weight: 1 }]));
        return { close: async () => undefined };
      },
    };
    const client = clientOf(undefined, { registry, service, connectTimeoutMs: LIMIT_MS });
    const pending = [client.call('count'), lastValueFrom(client.broadcast('note', 1))];
    stall();
    await Promise.all(pending);
    expect(probe.runs).toHaveLength(1);
  });

  test('while it waits for a pong', async () => {
    const client = clientOf((await startProbe()).port, { connectTimeoutMs: LIMIT_MS });
    await client.connect();
    const health = client.ping();
    await Promise.resolve().then().then();
    stall();
    expect(await health).toMatchObject([{ state: 'ready' }]);
  });

  test('during an attempt', async () => {
    const client = clientOf((await startProbe()).port, { attemptTimeoutMs: LIMIT_MS });
    await client.connect();
    const answer = client.call('echo', 1);
    stall();
    expect(await answer).toBe(1);
  });

  test('but a deadline still passes, and ejects nobody', async () => {
    const addresses = [(await startProbe()).address, (await startProbe()).address];
    const client = clientOf(undefined, { addresses, balancer: 'round-robin', timeoutMs: LIMIT_MS });
    await client.ping();
    const ejections = record('nestwire:ejection');
    const codes = new Set<string>();
    const calls = repeat(10, 10, async () => codes.add((await client.failure('hold')).code));
    stall();
    await calls;
    expect([[...codes], ejections]).toEqual([['DEADLINE_EXCEEDED'], []]);
  });

  test('and a provider that is down is still given up', async () => {
    const failure = clientOf(await freePort(), { connectTimeoutMs: LIMIT_MS }).failure('echo');
    stall();
    expect(await failure).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run' });
  });
});

describe("under a test's fake timers", () => {
  function useFakeTimers() {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
  }

  test('a wait for a connection ends when they are advanced, and leaves no timer', async () => {
    const client = clientOf(await freePort(), { connectTimeoutMs: 600_000 });
    useFakeTimers();
    const failure = client.connect().catch((error) => error);
    await vi.advanceTimersByTimeAsync(600_000);
    expect(await failure).toMatchObject({ code: 'UNAVAILABLE' });
    await client.close();
    expect(vi.getTimerCount()).toBe(0);
  });
});
