import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll } from 'vitest';

const lock = JSON.parse(readFileSync('package-lock.json', 'utf8'));
/** What `npm test` puts in the environment would point these projects at the checkout. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) =>
      !/^(npm_(package|lifecycle|config_local_prefix)|NODE_(PATH|ENV)|VITEST|REDIS_URL)/.test(name),
  ),
);

export const locked = (...names: string[]) =>
  names.map((name) => `${name}@${lock.packages[`node_modules/${name}`].version}`);

/** A folder outside the checkout. Make it at the top of a test file. */
export class Project {
  readonly path = mkdtempSync(join(tmpdir(), 'nestwire-app-'));

  constructor() {
    afterAll(() => rmSync(this.path, { recursive: true, force: true }));
  }

  write(files: Record<string, string | Buffer | object>) {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(join(this.path, name)), { recursive: true });
      writeFileSync(
        join(this.path, name),
        typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
      );
    }
  }

  run(
    command: string,
    args: string[],
    options: { input?: string | Buffer; env?: object; cwd?: string } = {},
  ) {
    return new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
      const settings = { cwd: options.cwd ?? this.path, env: { ...env, ...options.env } };
      execFile(command, args, settings, (error, stdout, stderr) =>
        resolve({ code: error ? error.code : 0, stdout, stderr }),
      ).stdin!.end(options.input);
    });
  }

  async succeed(...command: Parameters<Project['run']>) {
    const { code, stdout, stderr } = await this.run(...command);
    if (code !== 0)
      throw new Error(`${command[0]} ${command[1].join(' ')} failed:\n${stdout}${stderr}`);
    return stdout;
  }

  install(...specs: string[]) {
    return this.succeed('npm', [
      'install',
      '--prefer-offline',
      '--no-audit',
      '--no-fund',
      ...specs,
    ]);
  }

  /** Packs the checkout into this folder. */
  async pack() {
    const [{ filename, files }] = JSON.parse(
      await this.succeed('npm', ['pack', '--json', '--pack-destination', this.path], {
        cwd: process.cwd(),
      }),
    );
    return { tarball: `./${filename}`, paths: files.map(({ path }: any) => path) as string[] };
  }
}
