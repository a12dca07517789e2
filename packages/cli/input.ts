import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import { decodeText } from '../transport/index.js';
import { UsageError } from './command.js';

const MAX_INPUT_BYTES = 256 * 1024 * 1024;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** Reads a file, or standard input for `-`, in UTF-8 or UTF-16. */
export async function readText(path: string): Promise<string> {
  const name = path === '-' ? 'standard input' : path;
  const text = decodeText(
    await readBytes(path === '-' ? process.stdin : createReadStream(path), name),
  );
  if (text === undefined)
    throw new UsageError(`Cannot read ${name}: it is not UTF-8 or UTF-16. Save it as UTF-8.`);
  return text;
}

/**
 * Reads an argument: `@name` gives that file's text, `-` gives standard input, and any other is
 * itself.
 */
export function readArgument(argument: string): Promise<string> {
  if (argument === '-') return readText('-');
  return argument.startsWith('@') ? readText(argument.slice(1)) : Promise.resolve(argument);
}

export function parseJson(text: string, what: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text, which may end up in a CI log.
    const position = /at position (\d+)/.exec((error as Error).message)?.[1];
    const where = position === undefined ? '' : ` on line ${lineAt(text, Number(position))}`;
    throw new UsageError(
      `The ${what} is not valid JSON${where}. Keys and strings need double quotes, which a shell may strip.`,
    );
  }
  for (const { 0: token, index } of text.matchAll(STRING_OR_NUMBER)) {
    const isRounded = /^-?\d+$/.test(token)
      ? !Number.isSafeInteger(Number(token))
      : Math.abs(Number(token)) === Infinity;
    if (isRounded) {
      throw new UsageError(
        `The ${what} has a number on line ${lineAt(text, index)} that JavaScript would round. Put it in quotes.`,
      );
    }
  }
  return value;
}

async function readBytes(stream: Readable, name: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      bytes += chunk.length;
      if (bytes > MAX_INPUT_BYTES) throw new Error(`it is over ${MAX_INPUT_BYTES} bytes`);
      chunks.push(chunk);
    }
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw new UsageError(
      `Cannot read ${name}: ${code === 'ENOENT' ? 'there is no such file' : (code ?? message)}.`,
    );
  }
  return Buffer.concat(chunks);
}

function lineAt(text: string, position: number): number {
  return text.slice(0, position).split('\n').length;
}
