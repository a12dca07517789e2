import { formatAddress } from '../transport/index.js';
import { type Command, ExitCode, parse } from './command.js';
import { print, printTable, toJsonLine } from './output.js';
import { openRegistry, REGISTRY_FLAGS, REGISTRY_HELP } from './open-registry.js';

export const servicesCommand: Command = {
  summary: 'List the providers in a registry',
  help: `Usage: nestwire services [name] [options]

Options:
  --json                   Print JSON instead of a table
${REGISTRY_HELP}`,

  async run(args) {
    const { values, positionals } = parse(
      args,
      { ...REGISTRY_FLAGS, json: { type: 'boolean' } },
      1,
    );
    const opened = await openRegistry(values, positionals.at(0));
    const instances = await opened.list(positionals.at(0)).finally(() => opened.close());
    if (values.json) {
      print(toJsonLine(instances));
    } else {
      const rows = instances.map((each) => [
        each.name,
        each.group || '-',
        each.version || '-',
        formatAddress(each),
        String(each.weight),
      ]);
      rows.sort((a, b) => a.join().localeCompare(b.join()));
      printTable([['SERVICE', 'GROUP', 'VERSION', 'ADDRESS', 'WEIGHT'], ...rows]);
    }
    return ExitCode.Ok;
  },
};
