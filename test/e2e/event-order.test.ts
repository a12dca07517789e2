import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { errorOf, gate, until } from '../support/waiting.js';

const MIB = 1024 * 1024;

describe("one sender's events", () => {
  async function start(work: () => unknown, maxConcurrentCalls: number) {
    const started: number[][] = [[], [], []];
    const step = ({ sender, index }: any) => (started[sender].push(index), work());
    const { port } = await startProvider(
      { controllers: [controllerOf({ step }, EventPattern)] },
      { maxConcurrentCalls },
    );
    return { port, started };
  }
  const inOrder = (length: number) => Array.from({ length }, (_, index) => index);

  test('start in order while several senders keep the provider full, whatever their sizes', async () => {
    const { port, started } = await start(() => sleep(2), 8);
    const taken = [0, 1, 2].flatMap((sender) => {
      const client = clientOf(port, { connectTimeoutMs: 20_000 });
      return inOrder(300).map((index) =>
        client.tell('step', { sender, index, padding: Buffer.alloc(index % 50 === 0 ? MIB : 0) }),
      );
    });
    await Promise.all(taken);
    await until(() => started.flat().length === 900);
    expect(started).toEqual([0, 1, 2].map(() => inOrder(300)));
  });

  test('all fail in about connectTimeoutMs if the provider stays full, and later ones go through', async () => {
    const blocker = gate();
    const { port, started } = await start(() => blocker.opened, 2);
    for (const index of [0, 1]) await clientOf(port).tell('step', { sender: 0, index });
    const client = clientOf(port, { connectTimeoutMs: 300, timeoutMs: 15_000 });
    const failures = await Promise.all(
      inOrder(200).map((index) => errorOf(client.tell('step', { sender: 1, index }))),
    );
    expect(new Set(failures.map(({ code, outcome }) => `${code} ${outcome}`))).toEqual(
      new Set(['RESOURCE_EXHAUSTED not-run']),
    );
    blocker.open();
    await Promise.all(inOrder(50).map((index) => client.tell('step', { sender: 2, index })));
    await until(() => started[2].length === 50);
    expect(started.slice(1)).toEqual([[], inOrder(50)]);
  });
});
