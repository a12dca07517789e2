import { AsyncResource } from 'node:async_hooks';
import type { MessageHandler } from '@nestjs/microservices';
import { isObservable, type Observable, type Observer, Subject, takeUntil } from 'rxjs';
import { type Alarm, now } from '../../core/index.js';
import type { Codec, Outcome } from '../../protocol/index.js';
import { ambientCall, keepWithin } from '../ambient-call.js';
import { maskedError, type Thrown } from '../errors/thrown-error.js';
import type { WireError } from '../errors/wire-error.js';
import { isAsyncFilterAnswer } from '../nest/exception-matching.js';
import type { Interceptors, Method } from '../nest/interceptor-hook.js';
import type { Application } from './application.js';
import type { CallWork } from './call-parts.js';
import { catchingFinalizers, withFinalizersCaught } from './streams/finalizers.js';
import { InsideHooks } from './interceptors/inside-hooks.js';
import { Invocation, type InvocationListener } from './invocation.js';
import { LimitedRun } from './limits/limited-run.js';
import type { ServerCall } from './server-call.js';
import { WireContext } from './wire-context.js';

/** How long a cancelled call waits for a generator, or for interceptors, that may never end. */
export const LINGER_MS = 60_000;

/** How long pre-request hooks have to handle the error that tells them of a cancel. */
const HOOK_GRACE_MS = 1000;

const CALL_OVER = { code: 'CANCELLED', message: 'The call ended before its stream did.' } as const;

/**
 * - `open`: what the pipeline gives is the call's answer.
 * - `interrupted`: the call is over, and the app's pre-request hooks have been given an error to say so.
 *   They may still be handling it, but nothing that they give is used.
 * - `torn-down`: the pipeline has been unsubscribed from.
 */
type PipelineState = 'open' | 'interrupted' | 'torn-down';

/**
 * Takes one call through Nest's pipeline. The subclasses turn what comes out into its answer.
 *
 * The hard part is a cancel. A method that returned an Observable is stopped by unsubscribing. One that
 * returned a Promise, say of a charge, cannot be stopped, so the pipeline stays subscribed until the
 * charge has been through the interceptors. Its result can then be recorded for a repeat of the call.
 */
export abstract class HandlerRun<Call extends ServerCall>
  implements CallWork, InvocationListener, Alarm
{
  alarmAt = Infinity;
  alarmIndex = -1;
  exception: Thrown | undefined;
  private state: PipelineState = 'open';
  private readonly context: WireContext;
  /** Nest awaits a guard, so a handler that is reached while this is still set has none. */
  private isStarting = false;
  /** One for each handler that has interceptors or pre-request hooks. */
  private invocations: Invocation[] | undefined;
  /** The error with which the JWT guard or a key's check has turned the call away. */
  private refusedWith: WireError | undefined;
  /** Whether the method has been kept from starting, because its key or the key's owner cannot be read. */
  private isKeyUnreadable = false;
  /** Unsubscribes from the pipeline. Set only if the pipeline gave an Observable. */
  private teardown: Subject<void> | undefined;
  /** Set only if the app has pre-request hooks. */
  private readonly hooks: InsideHooks | undefined;
  /** The async context that the processing start hook made, in which its end hook must run. */
  private processingContext: AsyncResource | undefined;

  constructor(
    protected readonly app: Application,
    protected readonly call: Call,
    protected readonly codec: Codec,
  ) {
    this.context = new WireContext(call);
    this.hooks = call.route!.hasPreRequestHooks ? new InsideHooks() : undefined;
  }

  start(handler: MessageHandler, data: unknown): void {
    if (ambientCall.isWanted && ambientCall.getStore() !== this.call)
      return ambientCall.run(this.call, () => this.start(handler, data));
    // Only a filter or a hook that throws gets here; Nest turns other errors into Observables.
    const onBroken = (error: unknown): void => {
      this.app.log.error(error);
      this.onError(maskedError());
    };
    const onResult = (result: unknown): void => {
      try {
        this.onPipelineResult(result);
      } catch (error) {
        onBroken(error);
      }
    };
    let handled: Promise<void> | undefined;
    const run = (): Promise<void> => {
      if (this.app.hasEndHook()) this.processingContext = new AsyncResource('WireProcessing');
      this.isStarting = true;
      handled = Promise.resolve(handler(data, this.context)).then(onResult, onBroken);
      this.isStarting = false;
      return handled;
    };
    this.call.start(this);
    try {
      const hooked = this.app.startProcessing(this.context, run);
      if (hooked !== handled && hooked instanceof Promise) hooked.catch(onBroken);
    } catch (error) {
      onBroken(error);
    }
  }

  intercept(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
  ): Promise<unknown> {
    const { hooks } = this;
    if (!hooks && !interceptors)
      return method().then((result) => this.handOver(this.adapt(result)));
    const result = hooks
      ? this.invokeForHooks(args, method, interceptors, hooks)
      : this.invoke(args, method, interceptors);
    return result.then((given) => this.handOver(given));
  }

  adapt(result: unknown): unknown {
    return result;
  }

  onRefusal(error: WireError): void {
    this.refusedWith = error;
  }

  onException(error: unknown): void {
    this.exception ??= { error };
  }

  onKeyUnreadable(): void {
    this.isKeyUnreadable = true;
  }

  onMethodStart(): void {
    this.isKeyUnreadable = false;
    this.call.beginTask();
  }

  onMethodEnd(): void {
    if (this.call.cancellation) this.cancel();
    this.call.endTask();
  }

  cancel(): void {
    const { invocations } = this;
    for (const { limit } of invocations ?? []) limit?.place.leaveLine(this.call.cancellation!);
    // If a method is working, `onMethodEnd` comes back here.
    if (this.call.isFinished || this.isMethodWorking) return;
    // With neither interceptors nor hooks, an Observable that has been subscribed to is the method's own.
    const isBare = !invocations && !this.hooks;
    if (isBare || invocations?.some(({ isStream }) => isStream)) this.stop();
    else this.linger();
  }

  /** The pipeline of a call that is over has had long enough to end. */
  onAlarm(): void {
    if (!this.isMethodWorking) this.call.runInAsyncContext(() => this.tearDown());
  }

  onAnswered(): void {
    if (this.state !== 'interrupted') this.app.clock.clear(this);
    // A context that the app keeps must not keep the whole pipeline alive. A keyed call still needs its
    // invocation, since a late result goes through the pipeline again.
    if (!this.call.route!.isIdempotent) this.invocations = undefined;
    const end = (): void => {
      const ended = this.app.endProcessing(this.context);
      if (ended instanceof Promise) ended.catch((error: unknown) => this.app.log.error(error));
    };
    try {
      if (this.processingContext) this.processingContext.runInAsyncScope(end);
      else end();
    } catch (error) {
      this.app.log.error(error);
    }
  }

  protected abstract onResult(result: unknown): void;
  protected abstract onValues(values: Observable<unknown>): void;
  protected abstract onError(thrown: unknown): void;

  protected get isOpen(): boolean {
    return this.state === 'open';
  }

  /** Whether the call has been cancelled, and waits for its interceptors to pass a Promise's result on. */
  protected get isLingering(): boolean {
    return this.alarmIndex !== -1;
  }

  /** Undefined for a handler that has neither interceptors nor pre-request hooks. */
  protected invocationOf(args: unknown[]): Invocation | undefined {
    return this.invocations?.find((each) => each.args === args);
  }

  /** `observer` hears nothing once the pipeline has been stopped. */
  protected subscribe(values: Observable<unknown>, observer: Observer<unknown>): void {
    this.teardown ??= new Subject();
    values.pipe(takeUntil(this.teardown)).subscribe({
      next: (value) => {
        if (this.isOpen) observer.next(value);
      },
      error: (error: unknown) => {
        if (this.isOpen) observer.error(error);
        else this.onStoppedPipelineEnd();
      },
      complete: () => {
        if (this.isOpen) observer.complete();
        else this.onStoppedPipelineEnd();
      },
    });
  }

  /**
   * An async filter resolves to an Observable, such as `throwError(...)`. If the handler has interceptors or
   * streams, Nest 10 and 11 give that as a value, and the caller would never see the filter's error.
   */
  protected isFiltersAnswer(value: unknown): value is Observable<unknown> {
    return this.exception !== undefined && isAsyncFilterAnswer(value);
  }

  /** Stops a stream that nobody wants. Pre-request hooks are given an error, and time to handle it. */
  protected stop(): void {
    if (this.hooks) this.interrupt();
    else this.tearDown();
  }

  /** What the caller is told of whether the handler ran. */
  protected outcomeOf(error: WireError): Outcome {
    const { refusedWith } = this;
    const hasSiblings = this.call.route?.handler.next !== undefined;
    if (error === refusedWith && !hasSiblings) return error.outcome;
    const isOpenInsideHooks = this.hooks?.hasOpenRun === true;
    if (this.isKeyUnreadable && !hasSiblings && !isOpenInsideHooks) return 'not-run';
    const mayStillRun =
      !this.app.seesMethods ||
      isOpenInsideHooks ||
      refusedWith?.outcome === 'unknown' ||
      this.invocations?.some(({ isCutShort }) => isCutShort);
    return mayStillRun ? 'unknown' : 'ran';
  }

  protected get isMethodWorking(): boolean {
    return this.invocations?.some(({ isWorking }) => isWorking) ?? false;
  }

  /** Makes a handler's Observable ready for Nest, which puts the hooks and the filters on it. */
  private handOver(result: unknown): unknown {
    if (!isObservable(result)) return result;
    // Nest 12.9 passes an unsubscription on only once `subscribe` has returned, which for a source such as
    // `range` is after its last value. So the teardown also reaches the handler's Observable directly.
    const values = withFinalizersCaught(this.app.log, result, () => this.teardown);
    return ambientCall.forwardsTokens ? keepWithin(this.call, values) : values;
  }

  private invoke(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
  ): Promise<unknown> {
    // A pre-request hook that retries comes here again, with the same arguments.
    let invocation = this.invocationOf(args);
    if (!invocation) {
      const isGuarded = !this.isStarting;
      const limit = interceptors && LimitedRun.of(this.call, interceptors, this.app.log);
      invocation = new Invocation(args, method, isGuarded, this, this.call, limit);
      this.invocations = this.invocations ? [...this.invocations, invocation] : [invocation];
    }
    if (!interceptors) return invocation.run();
    if (invocation.limit) return invocation.limit.run(invocation, interceptors);
    const keyed = this.call.record?.runKeyed(invocation, interceptors);
    return keyed ?? invocation.runThrough(interceptors);
  }

  /** As `invoke`, and what it gives to the pre-request hooks can be interrupted. */
  private invokeForHooks(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
    hooks: InsideHooks,
  ): Promise<unknown> {
    const { call } = this;
    if (call.cancellation) {
      // The caller has left while a hook or a guard had the call, so the method is not started.
      this.interrupt();
      return Promise.reject(call.errorOf(call.cancellation));
    }
    return hooks.run(() => this.invoke(args, method, interceptors));
  }

  private onPipelineResult(result: unknown): void {
    const { cancellation } = this.call;
    if (isObservable(result)) {
      // For a cancelled call, subscribing would only start the interceptors. But hooks have started already,
      // and must see an end. And if the method has failed, this is its error, which a key is to keep.
      const mustSubscribe = this.hooks ?? this.invocations?.some(({ thrown }) => thrown);
      if (cancellation && !mustSubscribe) this.call.fail(cancellation);
      else this.onValues(result);
    } else if (this.isOpen) {
      this.onResult(result);
    } else {
      this.onStoppedPipelineEnd();
    }
  }

  private linger(): void {
    if (!this.isLingering) this.app.clock.set(this, now() + LINGER_MS);
  }

  private interrupt(): void {
    const { hooks, call } = this;
    if (!hooks || !this.isOpen) return;
    this.state = 'interrupted';
    // First, since the hooks may end at once, and that clears the alarm.
    this.app.clock.set(this, now() + HOOK_GRACE_MS);
    catchingFinalizers(this.app.log, () =>
      hooks.interrupt(call.errorOf(call.cancellation ?? CALL_OVER)),
    );
  }

  private tearDown(): void {
    const { teardown, call } = this;
    this.interrupt();
    this.app.clock.clear(this);
    if (!teardown) return;
    this.state = 'torn-down';
    catchingFinalizers(this.app.log, () => teardown.next());
    if (call.cancellation) call.fail(call.cancellation);
  }

  private onStoppedPipelineEnd(): void {
    // `tearDown` ends the call itself, once the interceptors have been unsubscribed from.
    if (this.state === 'torn-down') return;
    this.app.clock.clear(this);
    if (this.call.cancellation) this.call.fail(this.call.cancellation);
  }
}
