import { lastValueFrom, tap } from 'rxjs';
import type {
  CallOptions,
  CallResponse,
  EventConfirmation,
  WireClient,
} from '../transport/index.js';
import { type Command, ExitCode, parse, UsageError } from './command.js';
import { parseJson, readArgument } from './input.js';
import { print, printError, toJsonLine } from './output.js';
import { HEADER_FLAGS, HEADER_HELP, readHeaders, reportFailure } from './request.js';
import { TARGET_FLAGS, TARGET_HELP, withClient } from './target.js';

const FLAGS = {
  ...TARGET_FLAGS,
  ...HEADER_FLAGS,
  'idempotency-key': { type: 'string', short: 'k' },
  timeout: { type: 'string', short: 't' },
  retries: { type: 'string' },
  codec: { type: 'string' },
  confirm: { type: 'string' },
  verbose: { type: 'boolean', short: 'v' },
} as const;

const HELP = `The pattern is text, or a JSON object. The payload is JSON, @file, or - for standard input.

Options:
${HEADER_HELP}
  -k, --idempotency-key <key>
  -t, --timeout <ms>          The wait for the first reply. Default: 30000
  --retries <count>           For call, or a confirmed event. Default: 0
  --confirm <when>            For emit: taken (the default), or handled to wait for the handlers
  --codec <name>              msgpack (the default), msgpack-plain or json
  -v, --verbose               Show who answered, and the reply headers, on standard error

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
  // The client checks it.
  const confirm = values.confirm as EventConfirmation | undefined;
  const headers = await readHeaders(values);
  const onResponse = values.verbose ? printResponse : undefined;
  try {
    await withClient(values, { timeoutMs, retries, codec, confirm, headers }, (client) =>
      send(client, pattern, payload, { idempotencyKey, onResponse }),
    );
    return ExitCode.Ok;
  } catch (error) {
    return reportFailure(error);
  }
}

/** It writes to standard error, as curl does, so that a script can go on reading the replies. */
function printResponse({ address, headers, isReplay }: CallResponse): void {
  printError(`* Answered by ${address}${isReplay ? ', with a stored answer' : ''}`);
  for (const [name, value] of headers) printError(`< ${name}: ${value}`);
}
