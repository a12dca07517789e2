import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { HOST } from './ports.js';
import { startProgram, stop } from './processes.js';

/** Starts test/programs/provider.ts, and kills it when the test ends. */
export async function spawnProvider(settings: object = {}, execArgv: string[] = []) {
  const { child, ready: port } = await startProgram('programs/provider', settings, execArgv);
  onTestFinished(() => stop(child));
  return { child, port: port as number, address: `${HOST}:${port}` };
}

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'nestwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The file in which provider processes note each run of a handler. */
export function createLedger() {
  const path = join(tempFolder(), 'ledger');
  writeFileSync(path, '');
  const read = () =>
    readFileSync(path, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => line.split(' '));
  return { path, read };
}
