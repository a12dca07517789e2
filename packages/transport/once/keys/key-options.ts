// The options of `@Idempotent`: as a handler declares them, as the module gives defaults for them, and as
// they hold in the end.
import {
  callback,
  duration,
  flag,
  KEY_ROWS,
  type KeyRows,
  optional,
  OptionError,
  type Resolved,
  resolveOptions,
} from '../../../core/index.js';
import type { IsolationLevel } from '../../../sql/index.js';

const DAY_MS = 24 * 60 * 60 * 1000;
const TRANSACTION_TIMEOUT_MS = 30_000;

export type KeyReader = (payload: unknown, context: unknown) => unknown;
export type ErrorChoice = 'replay' | 'release';

/** What holds for one handler in one app. */
export interface KeyOptions {
  readonly ttlMs: number;
  readonly required: boolean;
  readonly onAbandoned: 'fail' | 'run';
  readonly onError: ErrorChoice | ((error: unknown) => unknown) | undefined;
  readonly key: KeyReader | undefined;
  /** The handler's own, which stands in place of the user. */
  readonly scope: KeyReader | undefined;
  /** The module's `scope`, which adds to the user. A handler with a `scope` of its own has none. */
  readonly tenant: KeyReader | undefined;
  readonly fingerprint: ((payload: unknown) => unknown) | undefined;
  readonly keyTable: KeyRows | undefined;
  readonly maxWaitMs: number | undefined;
  readonly transactional: boolean;
  readonly isolationLevel: IsolationLevel | undefined;
  readonly transactionTimeoutMs: number;
  readonly revive: ((stored: unknown, context: unknown) => unknown) | undefined;
}

/** The options that `WireModule` can give a default for. */
export const DEFAULTABLE_OPTIONS = {
  ttlMs: optional(duration(1, 366 * DAY_MS)),
  required: optional(flag),
  key: optional(callback<KeyReader>()),
  scope: optional(callback<KeyReader>()),
  fingerprint: optional(callback<(payload: unknown) => unknown>()),
  onAbandoned: optional(readOnAbandoned),
  onError: optional(readOnError),
  maxWaitMs: optional(duration(0, DAY_MS)),
  transactional: optional(flag),
  isolationLevel: optional(readIsolationLevel),
  transactionTimeoutMs: optional(duration(1, DAY_MS)),
};

const HANDLER_OPTIONS = {
  ...DEFAULTABLE_OPTIONS,
  keyTable: optional(readKeyTable),
  revive: optional(callback<(stored: unknown, context: unknown) => unknown>()),
};

const TRANSACTION_OPTIONS = ['isolationLevel', 'transactionTimeoutMs', 'revive'] as const;

export type KeyDefaults = Partial<Resolved<typeof DEFAULTABLE_OPTIONS>>;

/** What one decorator says. An option that it leaves out is undefined. */
export type DeclaredKeyOptions = Resolved<typeof HANDLER_OPTIONS>;

/** Checks one decorator's options, and throws if they contradict each other. */
export function readDeclaredOptions(options: object | undefined): DeclaredKeyOptions {
  const declared = resolveOptions('@Idempotent', options, HANDLER_OPTIONS);
  if (declared.keyTable && replaysErrors(declared)) {
    throw new TypeError(
      '@Idempotent: a "keyTable" cannot replay errors, since the rollback takes the key with it. Leave "onError" out, and return a refusal that must last as a result.',
    );
  }
  if (options && 'keyTable' in options && !declared.keyTable) {
    throw new TypeError(
      '@Idempotent: "keyTable" is undefined. Make the KeyTable before the class is defined, and check for an import cycle.',
    );
  }
  const obstacle = obstacleToTransaction(declared);
  if (declared.transactional && obstacle) throw new TypeError(`@Idempotent: ${obstacle}`);
  // Any other handler may yet be made transactional by its module, so its server checks it as it starts.
  const isNeverTransactional = declared.transactional === false || obstacle !== undefined;
  const stray = transactionOptionIn(declared);
  if (isNeverTransactional && stray) {
    throw new TypeError(
      `@Idempotent: "${stray}" is only for a transactional handler, and the other options rule that out. Leave it out.`,
    );
  }
  return declared;
}

/** The handler's own value wins. A default that contradicts the handler's own options is left out. */
export function effectiveOptions(own: DeclaredKeyOptions, defaults: KeyDefaults = {}): KeyOptions {
  const transactional =
    own.transactional ?? (defaults.transactional === true && !obstacleToTransaction(own));
  const storeDefaults = transactional || own.keyTable ? {} : defaults;
  const transactionDefaults = transactional ? defaults : {};
  return {
    ttlMs: own.ttlMs ?? defaults.ttlMs ?? DAY_MS,
    required: own.required ?? defaults.required ?? false,
    key: own.key ?? defaults.key,
    scope: own.scope,
    tenant: own.scope ? undefined : defaults.scope,
    fingerprint: own.fingerprint ?? defaults.fingerprint,
    onAbandoned: own.onAbandoned ?? storeDefaults.onAbandoned ?? 'fail',
    onError: own.onError ?? storeDefaults.onError,
    keyTable: own.keyTable,
    maxWaitMs: own.maxWaitMs ?? defaults.maxWaitMs,
    transactional,
    isolationLevel: own.isolationLevel ?? transactionDefaults.isolationLevel,
    transactionTimeoutMs:
      own.transactionTimeoutMs ??
      transactionDefaults.transactionTimeoutMs ??
      TRANSACTION_TIMEOUT_MS,
    revive: own.revive,
  };
}

/** The name of an option that means nothing without `transactional`, if the decorator has one. */
export function transactionOptionIn(declared: DeclaredKeyOptions): string | undefined {
  return TRANSACTION_OPTIONS.find((name) => declared[name] !== undefined);
}

/** Says why a handler with these options cannot be transactional, if it cannot. */
function obstacleToTransaction(declared: DeclaredKeyOptions): string | undefined {
  if (declared.keyTable)
    return 'a "transactional" handler keeps its keys in the table of WireModule.forRoot. Leave "keyTable" out, and name the table there.';
  if (replaysErrors(declared))
    return 'a "transactional" handler cannot replay errors, since the rollback takes the key with it. Leave "onError" out, and return a refusal that must last as a result.';
  if (declared.onAbandoned === 'run')
    return 'a "transactional" handler never abandons a key, since a run that is cut off is rolled back. Leave "onAbandoned" out.';
  return undefined;
}

function replaysErrors({ onError = 'release' }: DeclaredKeyOptions): boolean {
  return onError !== 'release';
}

function readOnAbandoned(value: unknown): 'fail' | 'run' {
  if (value === 'fail' || value === 'run') return value;
  throw new OptionError("must be 'fail' or 'run'");
}

function readOnError(value: unknown): KeyOptions['onError'] {
  if (value === 'replay' || value === 'release' || typeof value === 'function')
    return value as KeyOptions['onError'];
  throw new OptionError("must be 'replay', 'release' or a function");
}

function readIsolationLevel(value: unknown): IsolationLevel {
  const level = typeof value === 'string' && value.toLowerCase();
  if (level === 'read committed' || level === 'repeatable read' || level === 'serializable')
    return level;
  throw new OptionError("must be 'read committed', 'repeatable read' or 'serializable'");
}

function readKeyTable(value: unknown): KeyRows {
  const rows = (value as { [KEY_ROWS]?: KeyRows })[KEY_ROWS];
  if (rows) return rows;
  throw new OptionError('must be a KeyTable from nestwire/sql');
}
