import { expect, test } from 'vitest';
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
