import { once } from 'node:events';
import { describe, expect, onTestFinished, test } from 'vitest';
import { logs, startProbe } from '../support/apps.js';
import { startProgram, stop } from '../support/processes.js';
import { until } from '../support/waiting.js';

describe('a pause of a process', () => {
  async function startSleeper(port: number) {
    const { child } = await startProgram('programs/sleeper', { port });
    onTestFinished(() => stop(child));
    return child;
  }

  test('does not cost a suspended caller its next call', async () => {
    const child = await startSleeper((await startProbe({ heartbeatMs: 300 })).port);
    child.kill('SIGSTOP');
    await until(() => logs.some((line) => line.includes('silent')));
    child.send({ pattern: 'echo' });
    child.kill('SIGCONT');
    expect((await once(child, 'message'))[0]).toBe('answered');
  });

  test('that costs a link is put down to heartbeatMs, on both sides', async () => {
    const child = await startSleeper((await startProbe({ heartbeatMs: 300 })).port);
    child.send({ pattern: 'hold', blockMs: 2500 });
    expect((await once(child, 'message'))[0]).toMatch(/blocked or suspended.*heartbeatMs/);
    expect(logs[0]).toMatch(/silent.*heartbeatMs/);
  });
});
