import type { ApplicationConfig } from '@nestjs/core';
import { ambientCall, runWithin } from '../../ambient-call.js';
import { type Around, patch } from '../patch.js';
import { WITH_UNREAD_TOKEN } from './unread-token.js';

type Callback = (...args: unknown[]) => unknown;
type Binding = [socket: object, handlers: { callback: Callback }[], ...rest: unknown[]];

/** Calls `handle`, which is all that Nest runs for one message: its guards, its handler and its filters. */
export type MessageRunner = (socket: object, handle: () => unknown) => unknown;

/** Where an app's configuration keeps its runner. A property shows through the proxies of `instrument` too. */
const RUNNER = Symbol.for('nestwire.message-runner');

/** Has each message of an app's sockets go through `run`. Call it before the app has a WebSocket adapter. */
export function enterSocketMessages(app: ApplicationConfig, run: MessageRunner): void {
  Object.defineProperty(app, RUNNER, { value: run, configurable: true });
}

/** An app is being given its WebSocket adapter: by `useWebSocketAdapter`, or by Nest as it binds the first gateway. */
export const findSocketAdapter: Around<[adapter: object | undefined], unknown> = (
  app,
  args,
  setAdapter,
) => {
  const [adapter] = args;
  const own = (app as { [RUNNER]?: MessageRunner })[RUNNER];
  const run = own ?? (ambientCall.forwardsTokens ? runWithoutToken : undefined);
  // Given nothing, Nest later sets its default adapter.
  if (adapter && run) patchAdapter(adapter, run);
  return setAdapter.apply(app, args);
};

/** For an app that lacks `WireAuthModule`, so that its client can say why it forwards nothing. */
const runWithoutToken: MessageRunner = (_socket, handle) => runWithin(WITH_UNREAD_TOKEN, handle);

function patchAdapter(adapter: object, run: MessageRunner): void {
  const wrapMessages: Around<Binding, unknown> = (self, [socket, handlers, ...rest], bind) => {
    const wrapped = handlers.map((handler) => ({
      ...handler,
      callback: (...args: unknown[]) => run(socket, () => handler.callback(...args)),
    }));
    return bind.call(self, socket, wrapped, ...rest);
  };
  patch('socketMessages', adapter, wrapMessages);
  patch('socketEvents', adapter, wrapListener);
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
