import { processWide } from '../../transport/index.js';

type WsExceptionClass = new (error: object) => Error;

const shared = processWide<{ type?: WsExceptionClass }>('ws-exception-class', () => ({}));
/** In a variable, so that a bundler does not insist on a package that most applications lack. */
const PACKAGE = '@nestjs/websockets';

/**
 * Loads `WsException`, since Nest shows a gateway's client any other error as "Internal server
 * error". Call it only if the application has a gateway, and so has the package.
 */
export async function loadWsException(): Promise<void> {
  // Jest runs the CommonJS copy, and cannot `import()`.
  const loaded: unknown = typeof require === 'function' ? require(PACKAGE) : await import(PACKAGE);
  shared.type = (loaded as { WsException: WsExceptionClass }).WsException;
}

export function wsException(statusCode: number, message: string): Error {
  const WsException = shared.type;
  return WsException
    ? new WsException({ status: 'error', message, statusCode })
    : new Error(message);
}
