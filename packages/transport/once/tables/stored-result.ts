import { types } from 'node:util';
import { KeyTableError } from '../../../core/index.js';
import { describeCodecError, msgpackCodec } from '../../../protocol/index.js';
import type { OnceOptions } from '../../pipeline/call-parts.js';

/** As Base64 this stays under MariaDB's default `max_allowed_packet`. */
export const MAX_RESULT_BYTES = 8 * 1024 * 1024;

/** Encodes what `once` is to store. It throws if a replay could show more than the result itself would. */
export async function encodeResult<Result>(
  result: Result,
  options: OnceOptions<Result> | undefined,
): Promise<Buffer> {
  let bytes: Buffer;
  try {
    bytes = Buffer.from(msgpackCodec.encode(result));
  } catch (error) {
    throw new KeyTableError(
      `context.once() cannot store its result: ${describeCodecError(msgpackCodec, error)}.`,
    );
  }
  if (bytes.length > MAX_RESULT_BYTES) {
    throw new KeyTableError(
      `context.once() cannot store a result of ${bytes.length} bytes; the limit is ${MAX_RESULT_BYTES}. Return an id, and read the rest after it.`,
    );
  }
  const lost = options?.revive
    ? lostClass(result, await decodeResult(Buffer.from(bytes), options), true)
    : lostClass(result, undefined, false);
  if (lost === undefined) return bytes;
  throw new KeyTableError(
    `The result of context.once() holds an instance of ${lost}. A replay would give it as plain data, without its @Exclude rules. ${options?.revive ? 'Have `revive` make that class too.' : 'Return plain data, or pass { revive } to make the instance again.'}`,
  );
}

export async function decodeResult<Result>(
  bytes: Buffer,
  options: OnceOptions<Result> | undefined,
): Promise<Result> {
  const stored = msgpackCodec.decode(bytes);
  return options?.revive ? options.revive(stored) : (stored as Result);
}

/** The name of a class that `value` has an instance of, at any depth, where `revived` has plain data. */
function lostClass(
  value: unknown,
  revived: unknown,
  isRevived: boolean,
  seen: Set<object> = new Set(),
): string | undefined {
  if (!isObject(value) || seen.has(value) || (isRevived && !isObject(revived))) return undefined;
  if (types.isDate(value) || ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value))
    return undefined;
  const prototype = Object.getPrototypeOf(value) as object | null;
  const isCollection = Array.isArray(value) || types.isMap(value) || types.isSet(value);
  // Not by identity: under Jest, plain objects come from more than one realm.
  const isPlain = isCollection || prototype === null || Object.getPrototypeOf(prototype) === null;
  if (!isPlain && !(isRevived && Object.getPrototypeOf(revived) === prototype))
    return value.constructor?.name || 'a class';
  // The codec has refused cycles, except behind a `toJSON`.
  seen.add(value);
  const revivedParts = isObject(revived) ? partsOf(revived) : {};
  for (const [name, part] of Object.entries(partsOf(value))) {
    const lost = lostClass(part, revivedParts[name], isRevived, seen);
    if (lost !== undefined) return lost;
  }
  seen.delete(value);
  return undefined;
}

function partsOf(value: object): Record<string, unknown> {
  return (types.isMap(value) || types.isSet(value) ? [...value] : value) as Record<string, unknown>;
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}
