// JSON and standard MessagePack turn an `undefined` in an array into `null`, so `list(undefined, 10)`
// would hide the first parameter's default. The call names such arguments in a header, as in
// `orders.list:0,2`. Its payload, and so its key's fingerprint, stays what older providers expect.
// The pattern is in the header because an app may copy one call's headers to the next.

export const SKIPPED_ARGUMENTS = 'nestwire-skipped-arguments';

/**
 * The most arguments that a typed method is given. A caller could send an array so long that spreading
 * it into a call would overflow the stack.
 */
export const MAX_ARGUMENTS = 64;

/** The header's value, or undefined if no argument is skipped. */
export function describeSkipped(pattern: string, args: readonly unknown[]): string | undefined {
  if (!args.includes(undefined)) return undefined;
  const indexes = args
    .slice(0, MAX_ARGUMENTS)
    .flatMap((argument, index) => (argument === undefined ? index : []));
  return `${pattern}:${indexes.join()}`;
}

/** Puts `undefined` back. Only a `null` is replaced, since an interceptor may have filled in a value. */
export function restoreSkipped(pattern: string, header: string, args: unknown[]): void {
  const prefix = `${pattern}:`;
  if (!header.startsWith(prefix)) return;
  for (const text of header.slice(prefix.length).split(',', MAX_ARGUMENTS)) {
    const index = Number.parseInt(text, 10);
    if (args[index] === null) args[index] = undefined;
  }
}
