import { ProtocolError } from '../protocol/index.js';
import { now } from './alarm-clock.js';

const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 5;

interface Window {
  startedAt: number;
  lines: number;
}

/** Keeps a noisy peer from flooding the log: five lines of each kind in ten seconds. */
export class ThrottledLog<Kind extends string = string> {
  private readonly windows = new Map<Kind, Window>();

  constructor(private readonly logger: { warn(message: string): void }) {}

  /** `kind` is one of a fixed few names, never a peer's text. */
  warn(kind: Kind, message: string): void {
    const window = this.windows.get(kind);
    if (window && now() - window.startedAt < WINDOW_MS) {
      window.lines++;
      if (window.lines <= LINES_PER_WINDOW) this.logger.warn(message);
      return;
    }
    const skipped = (window?.lines ?? 0) - LINES_PER_WINDOW;
    this.windows.set(kind, { startedAt: now(), lines: 1 });
    this.logger.warn(skipped > 0 ? `${message} (${skipped} like this went unlogged.)` : message);
  }
}

/** A socket error in a few words. Node's own messages hold addresses and certificate names. */
export function describeLinkError(error: Error | undefined): string {
  if (!error) return 'it closed the connection';
  if (error instanceof ProtocolError) return error.message;
  const code = (error as NodeJS.ErrnoException).code ?? error.name;
  return code === 'ERR_SSL_WRONG_VERSION_NUMBER' || code === 'ERR_SSL_HTTP_REQUEST'
    ? 'it does not speak TLS; set the tls option on both sides or on neither'
    : code;
}

/** What to log of an error from a store or a registry. Its other fields may hold keys and records. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : 'it threw something that is not an Error';
}
