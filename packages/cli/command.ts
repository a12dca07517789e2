import { parseArgs, type ParseArgsConfig } from 'node:util';

export const ExitCode = {
  Ok: 0,
  /** The provider answered with an error. */
  Failed: 1,
  Usage: 2,
  /** No provider took the call, so it did not run. */
  Unreachable: 3,
  /** The call may have run. */
  Unknown: 4,
} as const;

/** The command line, or a file that it names, is at fault. */
export class UsageError extends Error {}

export interface Command {
  readonly summary: string;
  readonly help: string;
  /** Resolves to the exit code. */
  run(args: string[]): Promise<number>;
}

type Options = NonNullable<ParseArgsConfig['options']>;
type Parsed<Flags extends Options> = ReturnType<
  typeof parseArgs<{ options: Flags; allowPositionals: true }>
>;
export type Values<Flags extends Options> = Parsed<Flags>['values'];

export function parse<Flags extends Options>(
  args: string[],
  options: Flags,
  maxPositionals: number,
): Parsed<Flags> {
  const parsed = asUsage(() => parseArgs({ args, options, allowPositionals: true }));
  if (parsed.positionals.length > maxPositionals) {
    throw new UsageError(
      'There are too many arguments. Put JSON in quotes, so that the shell passes it as one.',
    );
  }
  return parsed;
}

/**
 * Runs `check`, and turns what it throws into a `UsageError`, since it is about what the user
 * typed.
 */
export function asUsage<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new UsageError((error as Error).message, { cause: error });
  }
}
