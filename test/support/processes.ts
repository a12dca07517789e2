import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';

const children = new Set<ChildProcess>();
process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')));

/** Makes sure that a child does not outlive this process. */
export function own<Child extends ChildProcess>(child: Child) {
  children.add(child);
  return child.once('exit', () => children.delete(child));
}

export async function stop(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL') {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, 'exit');
}

/** The child's next message. It is a failure if the child exits first. */
export function nextMessage<T = any>(child: ChildProcess) {
  return new Promise<T>((resolve, reject) => {
    const onExit = (code: number | null, signal: string | null) =>
      reject(new Error(`The child exited with ${code ?? signal}.`));
    child.once('exit', onExit).once('message', (message) => {
      child.off('exit', onExit);
      resolve(message as T);
    });
  });
}

export function ask<T = any>(child: ChildProcess, message: object | string) {
  const reply = nextMessage<T>(child);
  child.send(message);
  return reply;
}

/** Starts a compiled program from build/test, and waits for it to say that it is ready. */
export async function startProgram(path: string, settings: object = {}, execArgv: string[] = []) {
  const child = own(fork(`build/test/${path}.js`, [JSON.stringify(settings)], { execArgv }));
  return { child, ready: await nextMessage(child) };
}

/** In a program: the settings that it was started with. It exits when its parent does. */
export function programSettings() {
  process.on('disconnect', () => process.exit());
  return JSON.parse(process.argv[2]);
}
