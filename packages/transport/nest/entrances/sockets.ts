import type { ApplicationConfig } from '@nestjs/core';
import { runWithin } from '../../ambient-call.js';
import { PATCHES } from '../patch-table.js';
import { type Around, patch } from '../patch.js';

type Callback = (...args: unknown[]) => unknown;
type Binding = [socket: object, handlers: { callback: Callback }[], ...rest: unknown[]];

/** Calls `handle`, which is all that Nest runs for one message: its guards, its handler and its filters. */
export type MessageRunner = (socket: object, handle: () => unknown) => unknown;

/**
 * Has each message of an app's sockets go through `run`. The app's WebSocket adapter is set later: by
 * `useWebSocketAdapter`, or by Nest just before it binds the first gateway.
 */
export function enterSocketMessages(app: ApplicationConfig, run: MessageRunner): void {
  const onAdapter: Around<[adapter: object | undefined], unknown> = (self, args, setAdapter) => {
    // Given nothing, Nest later sets its default adapter.
    if (args[0]) patchAdapter(args[0], run);
    return setAdapter.apply(self, args);
  };
  patch('socketAdapter', app, onAdapter);
}

function patchAdapter(adapter: object, run: MessageRunner): void {
  const wrapMessages: Around<Binding, unknown> = (self, [socket, handlers, ...rest], bind) => {
    const wrapped = handlers.map((handler) => ({
      ...handler,
      callback: (...args: unknown[]) => run(socket, () => handler.callback(...args)),
    }));
    return bind.call(self, socket, wrapped, ...rest);
  };
  patch('socketMessages', adapter, wrapMessages);
  // An adapter of the application's own need not report disconnections.
  const methods = PATCHES.socketEvents.methods.filter((key) => key in adapter);
  patch('socketEvents', adapter, wrapListener, methods);
}

/**
 * A socket connects in whatever async context socket.io's middleware has left, and disconnects in that of
 * whoever closes it. A request-scoped gateway and the gateway's hooks must not get that request's token.
 */
const wrapListener: Around<[source: object, Callback], unknown> = (
  self,
  [source, listener],
  bind,
) => bind.call(self, source, (...args) => runWithin(undefined, () => listener(...args)));
