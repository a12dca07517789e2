import { setTimeout as sleep } from 'node:timers/promises';

/** Waits for something that no event announces, and returns it. */
export async function until<T>(
  read: () => T | Promise<T>,
  limitMs = 15_000,
): Promise<NonNullable<T>> {
  const giveUpAt = performance.now() + limitMs;
  for (;;) {
    const value = await read();
    if (value) return value;
    if (performance.now() > giveUpAt) throw new Error(`Gave up waiting for ${read.toString()}`);
    await sleep(5);
  }
}

/** A promise that a test opens when it chooses. */
export function gate<T = void>() {
  const { promise: opened, resolve: open } = Promise.withResolvers<T>();
  return { open, opened };
}

/** The error that a promise rejects with. It is a failure if there is none. */
export function errorOf(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    () => Promise.reject(new Error('It was expected to fail, and succeeded.')),
    (error) => error,
  );
}

/** Runs `task` `count` times, `concurrency` at a time. */
export async function repeat(
  count: number,
  concurrency: number,
  task: (index: number) => Promise<unknown>,
) {
  let next = 0;
  const work = async () => {
    while (next < count) await task(next++);
  };
  await Promise.all(Array.from({ length: concurrency }, work));
}
