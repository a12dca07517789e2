import { type Command, ExitCode, parse } from './command.js';
import { print, printError, toJsonLine } from './output.js';
import { TARGET_FLAGS, TARGET_HELP, withClient } from './target.js';

export const pingCommand: Command = {
  summary: 'Check that providers answer; for container probes',
  help: `Usage: nestwire ping [address] [options]

Exits with 0 if every provider answers, and with 3 if one does not or there is none.

Options:
  --json                   Print the providers' states as JSON

${TARGET_HELP}`,

  async run(args) {
    const { values, positionals } = parse(args, { ...TARGET_FLAGS, json: { type: 'boolean' } }, 1);
    const addresses = [...positionals, ...(values.address ?? [])];
    const target = { ...values, address: addresses.length > 0 ? addresses : undefined };
    const providers = await withClient(target, {}, (client) => client.ping());
    if (values.json) print(toJsonLine(providers));
    if (providers.length === 0)
      printError('No provider of that service, group and version is registered.');
    for (const { address, state, latencyMs, reason } of providers) {
      if (latencyMs === undefined)
        printError(`${address} is ${state}${reason ? `: ${reason}` : ''}`);
      else if (!values.json) print(`${address} answered in ${latencyMs.toFixed(1)} ms`);
    }
    const isHealthy = providers.length > 0 && providers.every(({ state }) => state === 'ready');
    return isHealthy ? ExitCode.Ok : ExitCode.Unreachable;
  },
};
