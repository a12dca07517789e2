import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';
import type { ReadPacket, WritePacket } from '@nestjs/microservices';
import { defer, lastValueFrom, Observable } from 'rxjs';
import type { PingOptions, ProviderHealth } from '../../core/index.js';
import { ignoreRejection } from '../../protocol/index.js';
import { ambientCall } from '../ambient-call.js';
import { trackHttpResponses } from '../nest/http-response.js';
import { installPatches } from '../nest/install-patches.js';
import { afterJson, type PatternInfo, REFLECTION_PATTERN } from '../pattern.js';
import { PortableClient } from '../nest/versions.js';
import {
  type CallOptions,
  resolveClientOptions,
  type WireClientOptions,
} from './client-options.js';
import { ClientEvents, type WireClientEvents } from './client-events.js';
import { HeadEncoder } from './headers/head-encoder.js';
import { TokenForwarding } from './headers/token-forwarding.js';
import { createChannel, OPEN_SOCKET } from './create-channel.js';
import type { CallObserver, CallSite, Packet } from './call-site.js';
import { CallFactory, type NewCall } from './interceptors/call-factory.js';
import { lastReply } from './last-reply.js';
import { LazyChannel } from './lazy-channel.js';
import type { BroadcastResult } from './events/outgoing-broadcast.js';
import { ProcessHold } from './process-hold.js';
import type { StreamCall } from './streams/outgoing-stream.js';
import { ReplyIterator } from './streams/reply-iterator.js';
import { UnreadBudget } from './streams/unread-budget.js';
import { UnsentEvents } from './events/unsent-events.js';
import { SafeLogger } from '../nest/logging/safe-logger.js';

/**
 * The consumer's side of the transport, in place of Nest's `ClientTCP`. It connects on first use.
 * Make one directly, or give `wireClientOptions` to `ClientsModule`.
 *
 * @example
 * ```ts
 * const client = new WireClient({ host: 'orders', port: 4000, retries: 2 });
 * const order = await client.call<Order>('orders.get', id);
 * await client.close();
 * ```
 */
export class WireClient extends PortableClient {
  /** @internal */
  [OPEN_SOCKET]: (() => Socket) | undefined;
  private readonly logger = new SafeLogger('WireClient');
  private readonly site: CallSite;
  private readonly calls: CallFactory;
  private readonly events = new ClientEvents(this.logger, (status) => this._status$.next(status));
  private readonly unsentEvents = new UnsentEvents(this.logger);
  private readonly unread: UnreadBudget;
  private readonly channel = new LazyChannel(
    () => createChannel(this.site.config, this.events, !this.holdAfterClose, this[OPEN_SOCKET]),
    () => this.events.isConnectWatched || this._status$.observed,
  );
  /**
   * Set by the first `close`. A later call, as from a shutdown hook, reconnects, and probably
   * nobody will close the client again. So from then on its sockets do not keep the process alive,
   * and each call does so only until it ends.
   */
  private holdAfterClose: ProcessHold | undefined;

  constructor(options?: WireClientOptions) {
    super();
    const config = resolveClientOptions(options);
    ambientCall.isWanted = true;
    installPatches('WireClient');
    trackHttpResponses();
    this.unread = new UnreadBudget(config.maxMessageBytes);
    this.site = {
      config,
      heads: new HeadEncoder(config.headers),
      forwarding: new TokenForwarding(config.forwardAuthorization, this.logger),
      getChannel: () => this.channel.use(),
      onDispatch: (packet) => this.dispatchHook?.(packet),
      hasDispatchHook: () => this.dispatchHook !== undefined,
      routeOf: (pattern) => this.routeOf(pattern),
      serializeResponse: (value) => safeToDrop(this.serializeResponse(value)),
      serializeError: (error) => safeToDrop(this.serializeError(error)),
      redeliver: (taken) => void this.unsentEvents.watch(taken, this.holdAfterClose),
      warnOfEvent: (message) => this.unsentEvents.warn(message),
      logError: (error) => this.logger.error(error),
    };
    this.calls = new CallFactory(this.site, this.unread);
  }

  override get status(): Observable<string> {
    return defer(() => {
      this.channel.wake();
      return super.status;
    });
  }

  /**
   * Calls a handler, once for each subscription. It fails with a `WireError`. For one reply, use `call`.
   *
   * @example
   * ```ts
   * client.send<Order>('orders.watch', id, { timeoutMs: 5000 }).subscribe({
   *   next: (order) => console.log(order.id),
   *   error: (error) => console.error(error),
   * });
   * ```
   */
  // oxlint-disable-next-line typescript/no-explicit-any -- the defaults of `ClientProxy.send`
  override send<Result = any, Input = any>(
    pattern: unknown,
    data: Input,
    options?: CallOptions,
  ): Observable<Result> {
    return this.observe<Result>(this.starter(pattern, data, options));
  }

  /**
   * Calls a handler now, and resolves to its reply once the call has ended. Of several values it gives
   * the last, and of none, `undefined`. It rejects with a `WireError`, also if the call has not ended
   * `timeoutMs` after its first value.
   *
   * @example
   * ```ts
   * const order = await client.call<Order>('orders.create', { sku: 'A1' }, { idempotencyKey: id });
   * ```
   */
  // oxlint-disable-next-line typescript/no-explicit-any -- as in `send`
  call<Result = any, Input = any>(
    pattern: unknown,
    data?: Input,
    options?: CallOptions,
  ): Promise<Result> {
    return lastReply(this.site, pattern, options, this.send<Result>(pattern, data, options));
  }

  /**
   * Calls a handler, once for each iteration, and gives the values that `send` would. The provider
   * sends them only as fast as they are read, and leaving the loop cancels the call.
   *
   * @example
   * ```ts
   * for await (const order of client.stream<Order>('orders.export', 1000)) console.log(order.id);
   * ```
   */
  // oxlint-disable-next-line typescript/no-explicit-any -- as in `send`
  stream<Result = any, Input = any>(
    pattern: unknown,
    data: Input,
    options?: CallOptions,
  ): AsyncIterable<Result> {
    const hold = this.holdAfterClose;
    const startCall = this.starter(pattern, data, options);
    const start = (observer: CallObserver): StreamCall =>
      startCall(this.calls.stream(hold?.during(observer) ?? observer));
    const values = {
      [Symbol.asyncIterator]: () => new ReplyIterator<Result>(start, this.unread),
      // RxJS's `from` prefers this. With the iterator, it would notice an unsubscription only at the next value.
      [Symbol.observable ?? '@@observable']: () => this.observe<Result>(startCall),
    };
    return values;
  }

  /**
   * Sends an event to one provider, at most once, whether or not anyone subscribes. The Observable
   * completes when a provider has taken the event. With `confirm: 'handled'` it waits for the handlers
   * too, and fails unless all of them have succeeded.
   *
   * @example
   * ```ts
   * client.emit('order.paid', { id }); // a failure is logged
   * await firstValueFrom(client.emit('order.shipped', { id })); // a failure is thrown
   * await firstValueFrom(client.emit('order.placed', { id }, { confirm: 'handled', idempotencyKey: id }));
   * ```
   */
  // oxlint-disable-next-line typescript/no-explicit-any -- the defaults of `ClientProxy.emit`
  override emit<Result = any, Input = any>(
    pattern: unknown,
    data: Input,
    options?: CallOptions,
  ): Observable<Result> {
    const taken = this.dispatchEvent<Result>({ pattern, data }, options);
    return this.unsentEvents.watch(taken, this.holdAfterClose);
  }

  /**
   * Sends an event to every provider that the client knows, standbys too, whether or not anyone
   * subscribes. The Observable gives one result, which says who took it, and fails if none did.
   *
   * @example
   * ```ts
   * const { failed } = await firstValueFrom(client.broadcast('price.changed', id));
   * for (const { address, error } of failed) console.warn(address, error.outcome);
   * ```
   */
  broadcast<Input = unknown>(
    pattern: unknown,
    data: Input,
    options?: CallOptions,
  ): Observable<BroadcastResult> {
    const delivered = new Promise<BroadcastResult>((resolve, reject) => {
      const broadcast = this.calls.broadcast(resolve, reject);
      broadcast.start({ pattern, data }, options, ambientCall.getStore());
    });
    return this.unsentEvents.watch(delivered, this.holdAfterClose, ({ failed }) => failed);
  }

  /** Resolves when a provider is connected; rejects with a `WireError` after `connectTimeoutMs`. */
  connect(): Promise<void> {
    return this.channel.connect();
  }

  /**
   * Pings every known provider, connecting first if need be. It rejects only for a bad option. A number
   * stands for `timeoutMs`.
   *
   * @example
   * ```ts
   * const isUp = (await client.ping({ timeoutMs: 500 })).some(({ state }) => state === 'ready');
   * ```
   */
  ping(options?: PingOptions | number): Promise<ProviderHealth[]>;
  /** The released signature, with which it can be a callback, as in `concatMap(client.ping.bind(client))`. */
  ping(): Promise<ProviderHealth[]>;
  ping(...args: unknown[]): Promise<ProviderHealth[]> {
    return this.channel.use().pool.check(pingOptionsIn(args));
  }

  /** Lists the handlers of one provider. It fails with `UNIMPLEMENTED` unless that has `reflection: true`. */
  listPatterns(options?: CallOptions): Promise<PatternInfo[]> {
    return lastValueFrom(this.send<PatternInfo[]>(REFLECTION_PATTERN, null, options));
  }

  /** Delivers the events already emitted, fails pending calls, and disconnects. A later call reconnects. */
  close(): Promise<void> {
    const { unsentEvents } = this;
    this.holdAfterClose ??= new ProcessHold();
    return this.channel.close(unsentEvents.isEmpty ? undefined : unsentEvents.flush());
  }

  override on<Event extends keyof WireClientEvents>(
    event: Event,
    callback: WireClientEvents[Event],
  ): void {
    this.events.add(event, callback);
    this.channel.wake();
  }

  /** The socket to a connected provider. */
  unwrap<T>(): T {
    const socket = this.channel.current?.pool.connected[0]?.connection?.socket;
    if (!socket) throw new Error('WireClient is not connected. Await connect() before unwrap().');
    return socket as T;
  }

  /** Nest's own entry point for a call. `send` does not go through it. */
  protected publish(packet: ReadPacket, callback: (packet: WritePacket) => void): () => void {
    const observer = {
      next: (response: unknown) => callback({ response }),
      error: (err: unknown) => callback({ err, isDisposed: true }),
      complete: () => callback({ isDisposed: true }),
    };
    const call = this.calls.send(observer);
    call.start(packet, undefined, ambientCall.getStore());
    return () => call.unsubscribe();
  }

  protected dispatchEvent<T>(packet: Packet, options?: CallOptions): Promise<T> {
    return new Promise((resolve, reject) => {
      const emit = this.calls.emit(resolve as () => void, reject);
      emit.start(packet, options, ambientCall.getStore());
    });
  }

  private observe<Result>(start: (call: NewCall) => NewCall): Observable<Result> {
    const hold = this.holdAfterClose;
    return new Observable<Result>((subscriber) => {
      if (hold) subscriber.add(hold.take());
      return start(this.calls.send(subscriber));
    });
  }

  /**
   * Returns what starts a call with the token and deadline of the request that is being served now.
   * The call may be subscribed to much later, as by a queue that is by then working for another
   * user.
   */
  private starter(
    pattern: unknown,
    data: unknown,
    options: CallOptions | undefined,
  ): <Call extends NewCall>(call: Call) => Call {
    const madeBy = ambientCall.getStore();
    const start = <Call extends NewCall>(call: Call): Call => {
      call.start({ pattern, data }, options, madeBy);
      return call;
    };
    // An interceptor, a dispatch hook, a `headers` function or an input's generator may read the
    // application's own `AsyncLocalStorage`, so those run in the whole async context of the `send`.
    const { headers, interceptors } = this.site.config;
    const hasCallbacks =
      this.dispatchHook || typeof headers === 'function' || interceptors.length > 0;
    if (!hasCallbacks && !options?.input) return start;
    const context = new AsyncResource('WireCallSite');
    return (call) => context.runInAsyncScope(start, undefined, call);
  }

  private routeOf(pattern: unknown): string {
    if (typeof pattern === 'string') return pattern;
    const route: unknown = this.normalizePattern(afterJson(pattern) as string);
    if (typeof route === 'string') return route;
    throw new TypeError('The pattern must be a string, a number or an object.');
  }
}

/**
 * A subclass's serializer may be async, and the caller is then given its Promise. Nobody awaits that of an
 * `emit`'s error, or of a value before `call`'s last, so its rejection would end the process.
 */
function safeToDrop(serialized: unknown): unknown {
  if (serialized instanceof Promise) ignoreRejection(serialized);
  return serialized;
}

/**
 * Up to release 0.3 `ping` took nothing, so it may be a callback. What RxJS, an emitter or a router then
 * passes is no option: `interval`'s first value would be a limit of 0 ms, and every provider would seem down.
 */
function pingOptionsIn(args: readonly unknown[]): PingOptions | number | undefined {
  const [first] = args;
  if (args.length !== 1) return undefined;
  if (typeof first === 'number') return first;
  const isPlainObject = (first as object | undefined)?.constructor?.name === 'Object';
  return isPlainObject ? (first as PingOptions) : undefined;
}
