import { readFileSync } from 'node:fs';
import { Logger } from '@nestjs/common';
import { messageOf, quote } from '../transport/index.js';
import { callCommand, emitCommand } from './call.command.js';
import { type Command, ExitCode, UsageError } from './command.js';
import { keygenCommand } from './keygen.command.js';
import { listCommand } from './list.command.js';
import { print, printError } from './output.js';
import { pingCommand } from './ping.command.js';
import { servicesCommand } from './services.command.js';

const COMMANDS = new Map<string, Command>([
  ['call', callCommand],
  ['emit', emitCommand],
  ['list', listCommand],
  ['ping', pingCommand],
  ['services', servicesCommand],
  ['keygen', keygenCommand],
]);

const HELP = `Usage: nestwire <command> [options]

Commands:
${Array.from(COMMANDS, ([name, { summary }]) => `  ${name.padEnd(10)}${summary}`).join('\n')}

Run "nestwire <command> --help" for a command's options.

Exit codes:
  0  success
  1  the provider answered with an error
  2  the command line, or a file that it names, is wrong
  3  no provider, or no registry, could be reached; nothing ran
  4  the outcome is unknown: the handler may have run`;

/** Runs a command line, and resolves to its exit code. */
export async function run([name = '', ...args]: string[]): Promise<number> {
  // Nest logs to standard output, which is for results.
  Logger.overrideLogger(false);
  const command = COMMANDS.get(name);
  if (name === '--version') return show(version());
  if (name === 'help' || isHelpFlag(name)) return show(COMMANDS.get(args[0])?.help ?? HELP);
  if (!command) {
    process.stderr.write(
      name === '' ? `${HELP}\n` : `There is no command ${quote(name)}. Run "nestwire --help".\n`,
    );
    return ExitCode.Usage;
  }
  if (args.some(isHelpFlag)) return show(command.help);
  try {
    return await command.run(args);
  } catch (error) {
    printError(messageOf(error).replaceAll('\n', ' '));
    if (!(error instanceof UsageError)) return ExitCode.Unreachable;
    printError(`Run "nestwire ${name} --help" for its options.`);
    return ExitCode.Usage;
  }
}

function isHelpFlag(argument: string): boolean {
  return argument === '--help' || argument === '-h';
}

function show(text: string): number {
  print(text);
  return ExitCode.Ok;
}

function version(): string {
  // The path is relative to the built file, which is in dist/esm/cli.
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}
