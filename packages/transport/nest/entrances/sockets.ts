import { runWithin } from '../../ambient-call.js';
import { PATCHES } from '../patch-table.js';
import { type Around, patch } from '../patch.js';

type Callback = (...args: unknown[]) => unknown;
type Binding = [socket: object, handlers: { callback: Callback }[], ...rest: unknown[]];

/** Calls `handle`, which is all that Nest runs for one message: its guards, its handler and its filters. */
export type MessageRunner = (socket: object, handle: () => unknown) => unknown;

/** Has each message of a WebSocket adapter's sockets go through `run`. */
export function enterSocketMessages(adapter: object, run: MessageRunner): void {
  const wrapMessages: Around<Binding, unknown> = (self, [socket, handlers, ...rest], bind) => {
    const wrapped = handlers.map((handler) => ({
      ...handler,
      callback: (...args: unknown[]) => run(socket, () => handler.callback(...args)),
    }));
    return bind.call(self, socket, wrapped, ...rest);
  };
  patch('socketMessages', adapter, wrapMessages);
  // An adapter of the application's own need not report disconnections.
  const methods = PATCHES.socketDisconnects.methods.filter((key) => key in adapter);
  patch('socketDisconnects', adapter, wrapDisconnect, methods);
}

/** If an admin's request closes Bob's socket, `handleDisconnect` is called in the admin's async context. */
const wrapDisconnect: Around<[socket: object, Callback], unknown> = (
  self,
  [socket, report],
  bind,
) => bind.call(self, socket, (...args) => runWithin(undefined, () => report(...args)));
