// What the commands that call a handler share: the caller's headers, and the report of a failure.
import { WireError } from '../transport/index.js';
import { ExitCode, UsageError, type Values } from './command.js';
import { readArgument } from './input.js';
import { printError, toJsonLine } from './output.js';

export const HEADER_FLAGS = {
  header: { type: 'string', short: 'H', multiple: true },
  token: { type: 'string' },
} as const;

export const HEADER_HELP = `  -H, --header <name: value>  A header; repeat it for more
  --token <token>             A bearer token, or @file. Default: $NESTWIRE_TOKEN`;

export async function readHeaders(
  values: Values<typeof HEADER_FLAGS>,
): Promise<Record<string, string>> {
  const headers = (values.header ?? []).map((line): [string, string] => {
    const colon = line.indexOf(':');
    if (colon < 1) throw new UsageError('A header is written as "name: value".');
    return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
  });
  const token =
    values.token === undefined ? process.env.NESTWIRE_TOKEN : await readArgument(values.token);
  const bare = token?.trim().replace(/^bearer +/i, '');
  return Object.fromEntries(bare ? [['authorization', `Bearer ${bare}`], ...headers] : headers);
}

/** Prints a failed call, and gives its exit code. Any other error is thrown on. */
export function reportFailure(error: unknown): number {
  if (!(error instanceof WireError)) throw error;
  printError(`${error.code} (${error.statusCode}, outcome ${error.outcome}): ${error.message}`);
  if (error.details !== undefined) printError(toJsonLine(error.details));
  return exitCodeOf(error);
}

function exitCodeOf({ code, outcome, address }: WireError): number {
  if (outcome === 'unknown') return ExitCode.Unknown;
  if (outcome === 'not-run' && (code === 'UNAVAILABLE' || code === 'DEADLINE_EXCEEDED'))
    return ExitCode.Unreachable;
  // With no provider's address, the client itself has refused the call, as for a bad header.
  return address === undefined ? ExitCode.Usage : ExitCode.Failed;
}
