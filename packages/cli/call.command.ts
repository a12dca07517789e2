import { lastValueFrom, tap } from 'rxjs';
import { type CallOptions, type WireClient, WireError } from '../transport/index.js';
import { type Command, ExitCode, parse, UsageError, type Values } from './command.js';
import { parseJson, readArgument } from './input.js';
import { print, printError, toJsonLine } from './output.js';
import { TARGET_FLAGS, TARGET_HELP, withClient } from './target.js';

const FLAGS = {
  ...TARGET_FLAGS,
  header: { type: 'string', short: 'H', multiple: true },
  token: { type: 'string' },
  'idempotency-key': { type: 'string', short: 'k' },
  timeout: { type: 'string', short: 't' },
  retries: { type: 'string' },
  codec: { type: 'string' },
} as const;

const HELP = `The pattern is text, or a JSON object. The payload is JSON, @file, or - for standard input.

Options:
  -H, --header <name: value>  A header; repeat it for more
  --token <token>             A bearer token, or @file. Default: $NESTWIRE_TOKEN
  -k, --idempotency-key <key>
  -t, --timeout <ms>          The wait for the first reply. Default: 30000
  --retries <count>           For call. Default: 0
  --codec <name>              msgpack (the default), msgpack-plain or json

${TARGET_HELP}`;

type Send = (
  client: WireClient,
  pattern: unknown,
  payload: unknown,
  options: CallOptions,
) => Promise<unknown>;

export const callCommand: Command = {
  summary: 'Call a handler and print each reply as a line of JSON',
  help: `Usage: nestwire call <pattern> [payload] [options]

Example: nestwire call sum '[1, 2, 3]' -a localhost:3000

${HELP}`,
  run: (args) =>
    runSend(args, (client, pattern, payload, options) => {
      const replies = client.send<unknown>(pattern, payload, options);
      return lastValueFrom(replies.pipe(tap((reply) => print(toJsonLine(reply)))), {
        defaultValue: undefined,
      });
    }),
};

export const emitCommand: Command = {
  summary: 'Send an event to one provider',
  help: `Usage: nestwire emit <pattern> [payload] [options]

Example: nestwire emit order.paid @order.json -s orders

${HELP}`,
  run: (args) =>
    runSend(args, (client, pattern, payload, options) =>
      lastValueFrom(client.emit(pattern, payload, options)),
    ),
};

async function runSend(args: string[], send: Send): Promise<number> {
  const { values, positionals } = parse(args, FLAGS, 2);
  const [route, argument] = positionals as (string | undefined)[];
  if (route === undefined) throw new UsageError('Name a pattern.');
  const pattern = route.startsWith('{') ? parseJson(route, 'pattern') : route;
  const payload =
    argument === undefined ? undefined : parseJson(await readArgument(argument), 'payload');
  const { timeout: timeoutMs, retries, codec, 'idempotency-key': idempotencyKey } = values;
  const headers = await readHeaders(values);
  try {
    await withClient(values, { timeoutMs, retries, codec, headers }, (client) =>
      send(client, pattern, payload, { idempotencyKey }),
    );
    return ExitCode.Ok;
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    printError(`${error.code} (${error.statusCode}, outcome ${error.outcome}): ${error.message}`);
    if (error.details !== undefined) printError(toJsonLine(error.details));
    return exitCodeOf(error);
  }
}

async function readHeaders(values: Values<typeof FLAGS>): Promise<Record<string, string>> {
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

function exitCodeOf({ code, outcome, address }: WireError): number {
  if (outcome === 'unknown') return ExitCode.Unknown;
  if (outcome === 'not-run' && (code === 'UNAVAILABLE' || code === 'DEADLINE_EXCEEDED'))
    return ExitCode.Unreachable;
  return address === undefined ? ExitCode.Usage : ExitCode.Failed;
}
