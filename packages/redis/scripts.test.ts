import { expect, onTestFinished, test, vi } from 'vitest';
import { type RedisClient, Script, ScriptRunner } from './scripts.js';

test('posts stop piling up behind a frozen Redis, and go again once it answers', async () => {
  const thawed = Promise.withResolvers<number>();
  let sent = 0;
  const send = (): Promise<number> => {
    sent++;
    return thawed.promise;
  };
  const redis = { callBuffer: send, evalBuffer: send } as unknown as RedisClient;
  const runner = new ScriptRunner(redis, 1);
  const script = new Script('return 1');
  const post = (): Promise<unknown> => runner.post(script, ['key'], []);

  await Promise.allSettled(Array.from({ length: 50_000 }, post));
  await expect(post()).rejects.toThrow('Redis is not answering.');
  expect(sent).toBe(50_000);

  thawed.resolve(1);
  await thawed.promise;
  await expect(post()).resolves.toBe(1);
});

test('a Redis that is back is found, though the overdue commands never settle', async () => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => clock.mockRestore());
  let reply = new Promise<number>(() => undefined);
  const send = (): Promise<number> => reply;
  const redis = { callBuffer: send, evalBuffer: send, evalshaBuffer: send };
  const runner = new ScriptRunner(redis as unknown as RedisClient, 1);
  const script = new Script('return 1');
  const post = (): Promise<unknown> => runner.post(script, ['key'], []);
  const run = (): Promise<unknown> => runner.run(script, ['key'], []);
  await Promise.allSettled(Array.from({ length: 50_000 }, post));

  clock.mockReturnValue(4999);
  await expect(run()).rejects.toThrow('Redis is not answering.');
  clock.mockReturnValue(5000);
  await expect(run()).rejects.toThrow('Redis did not answer');
  await expect(post()).rejects.toThrow('Redis is not answering.');

  reply = Promise.resolve(1);
  clock.mockReturnValue(10_000);
  await expect(post()).resolves.toBe(1);
  await expect(run()).resolves.toBe(1);

  // The dropped commands no longer count, so the next timeout is followed by a probe as soon as ever.
  reply = new Promise(() => undefined);
  await expect(run()).rejects.toThrow('Redis did not answer');
  reply = Promise.resolve(1);
  clock.mockReturnValue(10_250);
  await expect(run()).resolves.toBe(1);
});
