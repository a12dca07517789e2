import { generateKeyPairSync, type KeyObject, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Command, ExitCode, parse, UsageError } from './command.js';
import { print } from './output.js';

const CURVES: Record<string, string> = { 256: 'P-256', 384: 'P-384', 512: 'P-521' };
const FLAGS = {
  algorithm: { type: 'string', default: 'RS256' },
  out: { type: 'string', short: 'o', default: '.' },
} as const;

export const keygenCommand: Command = {
  summary: 'Make keys for signing and checking tokens',
  help: `Usage: nestwire keygen [options]

Writes private.pem and public.pem, or secret.key for an HS algorithm. It overwrites nothing.

Options:
  --algorithm <name>       RS, PS, ES or HS, with 256, 384 or 512; or EdDSA. Default: RS256
  -o, --out <folder>       Default: the current folder`,

  async run(args) {
    const { algorithm, out } = parse(args, FLAGS, 0).values;
    const files = Object.entries(generate(algorithm)).map(([name, content]) => ({
      name,
      content,
      path: join(out, name),
    }));
    const taken = files.find(({ path }) => existsSync(path));
    if (taken)
      throw new UsageError(
        `${taken.path} exists. Move it away, or choose another folder with --out.`,
      );
    try {
      await mkdir(out, { recursive: true });
      for (const { name, content, path } of files) {
        await writeFile(path, content, { flag: 'wx', mode: name === 'public.pem' ? 0o644 : 0o600 });
        print(path);
      }
    } catch (error) {
      throw new UsageError(`Cannot write to ${out}: ${(error as NodeJS.ErrnoException).code}.`);
    }
    return ExitCode.Ok;
  },
};

function generate(algorithm: string): Record<string, string | Buffer> {
  const name = algorithm.toUpperCase();
  if (name === 'EDDSA') return pemFilesOf(generateKeyPairSync('ed25519'));
  const match = /^(RS|PS|ES|HS)(256|384|512)$/.exec(name);
  if (!match) {
    throw new UsageError('--algorithm must be RS, PS, ES or HS, with 256, 384 or 512; or EdDSA.');
  }
  const [, family, bits] = match;
  if (family === 'HS') return { 'secret.key': randomBytes(Number(bits) / 8).toString('base64url') };
  return pemFilesOf(
    family === 'ES'
      ? generateKeyPairSync('ec', { namedCurve: CURVES[bits] })
      : generateKeyPairSync('rsa', { modulusLength: 3072 }),
  );
}

function pemFilesOf({
  privateKey,
  publicKey,
}: Record<'privateKey' | 'publicKey', KeyObject>): Record<string, string | Buffer> {
  return {
    'private.pem': privateKey.export({ type: 'pkcs8', format: 'pem' }),
    'public.pem': publicKey.export({ type: 'spki', format: 'pem' }),
  };
}
