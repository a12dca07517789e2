const showPlaceholder = (): string => '?';

/**
 * Wraps an argument of a script so that Redis gets its bytes, and a tracer gets `?`.
 *
 * Tracers leave out the value of a `SET` or an `HSET`, but record every argument of an `EVAL`, and
 * all our writes are scripts. A span would hold the reply to a payment, or a session's claims.
 * OpenTelemetry's instrumentation and ioredis's own tracing channel both make an argument into text
 * with its `toString`, whereas ioredis copies a Buffer to the socket without calling that.
 *
 * Numbers are times, counts and worker ids, and stay readable.
 */
export function conceal(argument: string | number | Buffer | null | undefined): number | Buffer {
  if (typeof argument === 'number') return argument;
  // `subarray` makes a new view of the same bytes, so the caller's own Buffer keeps its `toString`.
  // Anything else becomes the text that ioredis would make of it: a session with no id sends ''.
  const bytes = Buffer.isBuffer(argument) ? argument.subarray() : Buffer.from(`${argument ?? ''}`);
  bytes.toString = showPlaceholder;
  return bytes;
}
