import { quote } from '../protocol/index.js';

/** A number, or one written as text, as environment variables give it. */
export type Numeric = number | string;

/** Checks one option's value. It throws an `OptionError` that says what the value must be. */
export type OptionReader<T> = (value: unknown) => T;

export type Resolved<Schema> = {
  readonly [Key in keyof Schema]: Schema[Key] extends OptionReader<infer T> ? T : never;
};

/** The longest that a timer can wait. */
export const MAX_DURATION_MS = 2 ** 31 - 1;

export class OptionError extends TypeError {}

/**
 * Turns partial options into checked ones, or throws a `TypeError` that names the option.
 * `renamed` gives, for keys that people bring from elsewhere, what to use instead.
 */
export function resolveOptions<Schema extends Record<string, OptionReader<unknown>>>(
  owner: string,
  options: unknown,
  schema: Schema,
  renamed: Readonly<Record<string, string>> = {},
): Resolved<Schema> {
  const given = (options ?? {}) as Record<string, unknown>;
  if (typeof given !== 'object' || Array.isArray(given)) {
    throw new TypeError(`${owner}: the options must be an object.`);
  }
  for (const key of Object.keys(given)) {
    if (Object.hasOwn(schema, key)) continue;
    const advice = Object.hasOwn(renamed, key)
      ? `Use "${renamed[key]}" instead.`
      : `The options are: ${Object.keys(schema).join(', ')}.`;
    throw new TypeError(`${owner}: unknown option ${quote(key)}. ${advice}`);
  }
  const resolved: Record<string, unknown> = {};
  for (const key in schema) {
    try {
      resolved[key] = schema[key](given[key] ?? undefined);
    } catch (error) {
      if (!(error instanceof OptionError)) throw error;
      throw new TypeError(`${owner}: the option "${key}" ${error.message}.`, { cause: error });
    }
  }
  return resolved as Resolved<Schema>;
}

export function optional<T>(read: OptionReader<T>): OptionReader<T | undefined>;
export function optional<T>(read: OptionReader<T>, fallback: T): OptionReader<T>;
export function optional<T>(read: OptionReader<T>, fallback?: T): OptionReader<T | undefined> {
  return (value) => (value === undefined ? fallback : read(value));
}

export function integer(min: number, max: number): OptionReader<number> {
  return (value) => {
    const number = toNumber(value);
    if (Number.isInteger(number) && number >= min && number <= max) return number;
    throw new OptionError(`must be a whole number from ${min} to ${max}, not ${show(value)}`);
  };
}

export function duration(minMs: number, maxMs: number = MAX_DURATION_MS): OptionReader<number> {
  return (value) => {
    const number = toNumber(value);
    if (number >= minMs && number <= maxMs) return number;
    throw new OptionError(`must be from ${minMs} to ${maxMs} milliseconds, not ${show(value)}`);
  };
}

/** A duration that `Infinity` turns off. */
export function timeLimit(minMs: number): OptionReader<number> {
  const finite = duration(minMs);
  return (value) => (toNumber(value) === Infinity ? Infinity : finite(value));
}

export function flag(value: unknown): boolean {
  if (value === true || value === 'true') return true;
  if (value === false || value === 'false') return false;
  throw new OptionError(`must be true or false, not ${show(value)}`);
}

/** The value is not shown in the error, since it may be a secret. */
export function text(maxLength: number): OptionReader<string> {
  return (value) => {
    if (
      typeof value === 'string' &&
      value !== '' &&
      value.length <= maxLength &&
      value.isWellFormed()
    ) {
      return value;
    }
    throw new OptionError(`must be a string of 1 to ${maxLength} characters`);
  };
}

export function callback<T>(): OptionReader<T> {
  return (value) => {
    if (typeof value === 'function') return value as T;
    throw new OptionError('must be a function');
  };
}

/** An object that implements an interface, going by the names of its methods. */
export function implementing<T>(name: string, ...methods: (keyof T & string)[]): OptionReader<T> {
  return (value) => {
    const missing = methods.find(
      (method) => typeof (value as T | undefined)?.[method] !== 'function',
    );
    if (missing === undefined) return value as T;
    throw new OptionError(`must implement ${name}, but has no ${missing}() method`);
  };
}

/** Options within an option. */
export function nested<Schema extends Record<string, OptionReader<unknown>>>(
  schema: Schema,
): OptionReader<Resolved<Schema>> {
  return (value) => {
    try {
      return resolveOptions('is not valid', value, schema);
    } catch (error) {
      throw new OptionError((error as Error).message.replace(/\.$/, ''));
    }
  };
}

function toNumber(value: unknown): number {
  if (typeof value === 'number') return value;
  return typeof value === 'string' && value.trim() !== '' ? Number(value) : NaN;
}

function show(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  return typeof value === 'number' ? String(value) : `a value of type ${typeof value}`;
}
