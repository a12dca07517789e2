import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { LoggerService } from '@nestjs/common';
import type { CustomTransportStrategy, MessageHandler, Transport } from '@nestjs/microservices';
import {
  AlarmClock,
  formatAddress,
  MemoryIdempotencyStore,
  now,
  type Repeater,
} from '../../core/index.js';
import { type Failure, mayHaveRun } from '../../protocol/index.js';
import { Deduplicator } from '../once/deduplicator.js';
import { checkStore } from '../once/store-check.js';
import {
  AWAIT_APPLICATION,
  modulesOfBound,
  type Pipeline,
  pipelineOfBound,
  READS_MODULE,
  setupOf,
} from '../nest/handler-binding.js';
import { forgetKey, type ForgetKeyOptions } from '../once/keys/forget-key.js';
import { PortableServer } from '../nest/versions.js';
import { Dispatcher } from './dispatcher.js';
import type { Application } from '../pipeline/application.js';
import { Listener } from './listener.js';
import { installMethodHook } from '../pipeline/method-hook.js';
import { afterJson } from '../pattern.js';
import { reflectionOf } from './reflection.js';
import { Registration } from './registry/registration.js';
import { Routes } from './routes.js';
import { ServerLog } from '../pipeline/server-log.js';
import {
  resolveServerOptions,
  type ServerConfig,
  type WireServerOptions,
} from './server-options.js';
import { asSiblingHandler, extrasOfBound, warnOfRegExp } from './start-up/handler-binder.js';
import { type ModuleLink, moduleLinkIn } from './start-up/module-link.js';
import { findMigrationMistakes } from './start-up/migration-mistakes.js';
import { checkPatches } from './start-up/patch-check.js';
import { checkSiblingNames } from './start-up/sibling-check.js';
import { checkTransactions } from './start-up/transaction-check.js';
import { SafeLogger } from '../nest/logging/safe-logger.js';

/**
 * Binds a handler to this transport alone, in an app that has others too. A handler that names no
 * transport is given to all of them.
 *
 * @example
 * ```ts
 * @Controller()
 * class OrdersController {
 *   @MessagePattern('orders.count', WIRE_TRANSPORT)
 *   count(): number {
 *     return 42;
 *   }
 * }
 * ```
 */
export const WIRE_TRANSPORT: unique symbol = Symbol.for('nestwire');

const DRAIN_POLL_MS = 5;

const GRACE_OVER: Failure = mayHaveRun(
  'UNAVAILABLE',
  'The provider shut down before the handler finished (gracePeriodMs).',
);

const DELAY_WITHOUT_LIFECYCLE =
  'The option "shutdownDelayMs" needs bindWireLifecycle(app), before the app starts, or WireModule.forRoot() among its imports. Without either, on a signal and in a hybrid app, Nest runs onModuleDestroy first, and the calls taken during the delay reach providers that have been destroyed.';

/** The events of the underlying `net.Server`. */
export type WireServerEvents = {
  listening: () => void;
  connection: (socket: Socket) => void;
  error: (error: Error) => void;
  close: () => void;
};

/**
 * The provider's side of the transport: a `strategy` for `createMicroservice` or `connectMicroservice`.
 * Its options go to the constructor, since Nest ignores an `options` beside a `strategy`.
 *
 * @example
 * ```ts
 * const app = await NestFactory.createMicroservice(AppModule, {
 *   strategy: new WireServer({ host: '0.0.0.0', port: 4000 }),
 * });
 * await app.listen();
 * ```
 */
export class WireServer extends PortableServer implements CustomTransportStrategy {
  override transportId: Transport | symbol | undefined = WIRE_TRANSPORT;
  /** @internal */
  readonly [READS_MODULE] = true;
  protected override readonly logger: LoggerService = new SafeLogger('WireServer');
  private readonly config: ServerConfig;
  private readonly log = new ServerLog(this.logger);
  private readonly application: Application;
  private readonly routes: Routes;
  private readonly deduplicator: Deduplicator;
  private readonly dispatcher: Dispatcher;
  private readonly listener: Listener;
  private readonly registration: Registration;
  /** Undefined if every handler was added by hand, and so needs no patch. */
  private pipeline: Pipeline | undefined;
  /** Undefined unless the app imports `WireModule.forRoot`. */
  private module: ModuleLink | undefined;
  private applicationReady: Promise<unknown> | undefined;
  private storeCheck: Repeater | undefined;
  private starting: Promise<unknown> | undefined;
  private closing: Promise<void> | undefined;
  /**
   * Whether the handlers are those of an app that has closed. A test's `beforeEach` may give this
   * server to a new app, whose handlers must then replace them.
   */
  private isSpent = false;
  /** The default store. It is emptied for a new app, which must not replay the closed one's answers. */
  private readonly ownStore = new MemoryIdempotencyStore();
  /**
   * For the pattern `{ cmd: 'get', v: undefined }`, clients before 0.3 send a text that has the unset
   * field. This leads from that text to the route, which lacks it.
   */
  private readonly oldSpellings = new Map<string, string>();

  constructor(options?: WireServerOptions) {
    super();
    this.config = resolveServerOptions(options, this.ownStore);
    installMethodHook();
    this.application = {
      seesMethods: true,
      clock: new AlarmClock(),
      log: this.log,
      startProcessing: (context, run) =>
        this.onProcessingStartHook(this.transportId!, context, run),
      hasEndHook: () => this.onProcessingEndHook !== undefined,
      endProcessing: (context) => this.onProcessingEndHook?.(this.transportId!, context),
    };
    this.routes = new Routes(
      this.messageHandlers,
      (pattern) => this.getHandlerByPattern(this.oldSpellings.get(pattern) ?? pattern),
      this.config.wildcards,
      this.config.reflection ? reflectionOf(this.messageHandlers) : undefined,
    );
    this.deduplicator = new Deduplicator(this.config, this.log, {
      runningCalls: () => this.dispatcher.admission.running,
      announceStore: (storeId) => this.listener.announceStore(storeId),
    });
    this.dispatcher = new Dispatcher(this.config, this.application, this.routes, this.deduplicator);
    this.listener = new Listener(this.config, this.log, this.dispatcher);
    this.registration = new Registration(this.config, this.log, this.logger);
    this.listener.server.on('error', (error) => {
      // While it starts, the error goes to the caller of `listen` instead.
      if (this.listener.server.listening)
        this.log.warn('peer', `Could not accept a connection: ${error.message}`);
    });
  }

  /** @internal */
  override addHandler(
    declared: unknown,
    callback: MessageHandler,
    isEventHandler?: boolean,
    extras?: Record<string, unknown>,
  ): void {
    const pipeline = pipelineOfBound();
    if (pipeline && this.isSpent) this.forgetClosedApp();
    this.module ??= moduleLinkIn(modulesOfBound());
    const pattern = afterJson(declared);
    const route = this.normalizePattern(pattern as string);
    this.oldSpellings.set(this.normalizePattern(declared as string), route);
    warnOfRegExp(declared, this.logger);
    const isSibling = isEventHandler && this.messageHandlers.has(route);
    const handler = isSibling ? asSiblingHandler(callback) : callback;
    super.addHandler(
      pattern,
      handler,
      isEventHandler,
      extrasOfBound(extras, this.config.reflection, this.module?.keys),
    );
    this.pipeline ??= pipeline;
    this.routes.onHandlerAdded();
  }

  listen(callback: (error?: unknown) => void): void {
    // A server with no handlers learns of its app only now.
    this.module ??= moduleLinkIn(setupOf(this)?.modules);
    // Not an error: one that `main.ts` leaves unhandled would end the process halfway through its shutdown.
    if (this.module && !this.module.adopt(this)) return callback();
    const lastClose = this.closing;
    this.closing = undefined;
    this.isSpent = false;
    this.starting = this.start(lastClose).then(
      () => callback(),
      (error: unknown) => {
        this._status$.next('disconnected');
        callback(error);
      },
    );
  }

  /**
   * Leaves the registry, and serves on for `shutdownDelayMs`. Then it stops accepting, tells callers to
   * go away, and lets running calls finish for up to `gracePeriodMs`.
   */
  close(): Promise<void> {
    this.isSpent = true;
    this.closing ??= this.shutDown();
    return this.closing;
  }

  /**
   * Removes what is stored under an idempotency key, so that the next call with it runs. It resolves
   * to whether there was anything, and rejects while a call with that key is running.
   */
  async forgetKey(
    pattern: unknown,
    key: string | number | bigint,
    options?: ForgetKeyOptions,
  ): Promise<boolean> {
    const sent = typeof pattern === 'string' ? pattern : JSON.stringify(pattern);
    return forgetKey(this.deduplicator, this.routes.find(sent, 'event'), sent, key, options);
  }

  on<Event extends keyof WireServerEvents>(event: Event, callback: WireServerEvents[Event]): void {
    const { server } = this.listener;
    const logged = (...args: unknown[]): void => {
      Promise.try(() => Reflect.apply(callback, server, args) as unknown).catch((error: unknown) =>
        this.log.error(error),
      );
    };
    // Node finds a wrapper by its `listener`, so `unwrap().off(event, callback)` removes this one.
    server.on(event, Object.assign(logged, { listener: callback }));
  }

  /** The underlying `net.Server` or `tls.Server`. */
  unwrap<T>(): T {
    return this.listener.server as T;
  }

  /** @internal */
  [AWAIT_APPLICATION](ready: Promise<unknown>): void {
    this.applicationReady = ready;
  }

  /** Undefined if nothing ties this server to its app's lifecycle. */
  private whenAppIsReady(): Promise<unknown> | undefined {
    return this.module?.ready ?? this.applicationReady;
  }

  private forgetClosedApp(): void {
    this.isSpent = false;
    this.pipeline = undefined;
    this.module = undefined;
    this.messageHandlers.clear();
    this.ownStore.clear();
  }

  private async start(lastClose: Promise<void> | undefined): Promise<void> {
    // A close that is still under way holds the port, and would end by cutting off the new callers.
    if (lastClose) await lastClose;
    this.dispatcher.setClosing(false);
    this.dispatcher.onListen();
    await this.checkSetUp();
    await this.module?.prepare();
    await this.deduplicator.refreshStoreIdentity();
    const bound = await this.listener.listen();
    if (this.config.port === 0 && typeof bound !== 'string')
      this.logger.log(`Listening on ${formatAddress({ host: bound.address, port: bound.port })}`);
    this._status$.next('connected');
    this.storeCheck = checkStore(this.config.idempotencyStore, this.routes.list(), this.logger);
    if (!this.closing) void this.registration.enter(bound, this.whenAppIsReady());
  }

  /** Throws if a guarantee that the app uses would be lost. */
  private async checkSetUp(): Promise<void> {
    const use = {
      server: this,
      pipeline: this.pipeline,
      hasIdempotentHandler: this.routes.list().some(({ isIdempotent }) => isIdempotent),
      hasReflection: this.config.reflection,
    };
    this.application.seesMethods = await checkPatches(use, this.logger);
    checkTransactions(this.routes.list());
    checkSiblingNames(this.routes.list());
    // After an await, by when `startAllMicroservices` has started a hybrid app's other transports too.
    // Before the port is opened, since a leftover `options.port` often ends in EADDRINUSE on 3000.
    for (const warning of findMigrationMistakes(this, this.config)) this.logger.warn(warning);
    if (this.config.shutdownDelayMs > 0 && this.pipeline && !this.whenAppIsReady())
      this.logger.warn(DELAY_WITHOUT_LIFECYCLE);
  }

  private async shutDown(): Promise<void> {
    // Nothing leads callers to a server that has not opened its port, as when its start has failed.
    const delayMs = this.listener.server.listening ? this.config.shutdownDelayMs : 0;
    await this.starting;
    const leaving = this.registration.leave();
    // A slow registry does not lengthen a delay, since the platform kills the process at a set time.
    await (delayMs > 0 ? sleep(delayMs) : leaving);
    await this.drain();
  }

  private async drain(): Promise<void> {
    const { listener, dispatcher, registration } = this;
    const { running } = dispatcher.admission;
    void this.storeCheck?.stop();
    listener.drain();
    // After the go-away, so that a caller whose stream now ends subscribes again elsewhere.
    dispatcher.setClosing(true);
    const graceEndsAt = now() + this.config.gracePeriodMs;
    const { failedWrites } = this.deduplicator.leases;
    const isBusy = (): boolean =>
      running.length > 0 ||
      listener.hasConnections ||
      failedWrites.size > 0 ||
      registration.isLeaving;
    while (isBusy() && now() < graceEndsAt) await sleep(DRAIN_POLL_MS);

    if (registration.isLeaving)
      this.logger.warn('Closing before the registry has removed this provider (gracePeriodMs).');
    if (running.length > 0)
      this.logger.warn(`Closing with ${running.length} calls still running (gracePeriodMs).`);
    // By id, so that events go back in the order in which they came.
    for (const call of running.toSorted((one, other) => one.id - other.id)) {
      call.hasRunOutOfTime = true;
      call.abort(GRACE_OVER);
      call.record?.withdraw();
    }
    // One turn of the event loop, for those last frames to be written.
    await sleep(0);
    failedWrites.stop();
    listener.destroy();
    dispatcher.clock.stop();
    this._status$.next('disconnected');
  }
}
