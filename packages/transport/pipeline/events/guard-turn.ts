import type { MessageHandler } from '@nestjs/microservices';
import { finalize, isObservable } from 'rxjs';
import { type Linked, LinkedList } from '../../../protocol/index.js';
import type { HandlerLimit } from '../limits/handler-limit.js';
import { type LimitMark, limitMarkIn } from '../limits/limit-mark.js';
import type { Route } from '../route.js';
import type { CallConnection, ServerCall } from '../server-call.js';

type Line = LinkedList<GuardTurn>;

/** The events that have not reached their limited handlers yet. Each of them holds a permit. */
const lines = new WeakMap<CallConnection, Map<Route, Line>>();

/**
 * Keeps one connection's events in order on their way through the guards of a `@MaxConcurrentCalls` handler.
 *
 * Say event 1 has a token that must be verified, and event 2 has one that is cached. A place is taken after
 * the guards, so event 2 would get it. Here it waits until event 1 has passed its guards, or has been
 * stopped by one.
 */
export class GuardTurn implements Linked<GuardTurn> {
  previous: GuardTurn | undefined;
  next: GuardTurn | undefined;
  /** Undefined once the event has left it. */
  private line: Line | undefined;
  private wait: PromiseWithResolvers<void> | undefined;
  /** The arguments of each limited handler that has passed. A hook that retries brings the same ones again. */
  private readonly passed = new Map<unknown[], HandlerLimit>();
  /** How many limited handlers have ended without passing. */
  private stopped = 0;

  constructor(private readonly call: ServerCall) {
    this.line = lineOf(call);
    this.line.add(this);
    const leave = (): void => this.leave();
    call.watch({ onAnswered: leave, onCancelled: leave });
  }

  /** Undefined if the event may go on now. Otherwise it resolves when it may, or when it has been cancelled. */
  whenFirst(): Promise<void> | undefined {
    if (!this.previous) return undefined;
    this.wait ??= Promise.withResolvers();
    return this.wait.promise;
  }

  /** One of the event's limited handlers has asked for its place. */
  onPassed(args: unknown[], mark: LimitMark, name: string): void {
    this.passed.set(args, this.limitOf(mark, name));
    this.leaveIfThrough();
  }

  /**
   * Gives a handler's result back, and watches for its end. If a guard has refused the event there, later
   * events must not wait for the work of its other handlers.
   */
  async follow({ extras }: MessageHandler, pending: unknown): Promise<unknown> {
    const mark = limitMarkIn(extras);
    const result = await pending;
    if (!mark) return result;
    const limit = this.limitOf(mark, extras?.['nestwire:name']);
    if (isObservable(result)) return result.pipe(finalize(() => this.onEnded(limit)));
    this.onEnded(limit);
    return result;
  }

  /** Two controllers that inherit one method share its mark, and differ by name. */
  private limitOf(mark: LimitMark, name: unknown): HandlerLimit {
    const marked = this.call.route!.limits.filter((limit) => limit.mark === mark);
    return marked.find((limit) => limit.name === name) ?? marked[0];
  }

  private onEnded(limit: HandlerLimit): void {
    if (!this.passed.values().some((each) => each === limit)) this.stopped++;
    this.leaveIfThrough();
  }

  private leaveIfThrough(): void {
    if (this.passed.size + this.stopped >= this.call.route!.limits.length) this.leave();
  }

  leave(): void {
    const { line } = this;
    if (!line) return;
    this.line = undefined;
    line.remove(this);
    this.wait?.resolve();
    line.first?.wait?.resolve();
  }
}

function lineOf({ connection, route }: ServerCall): Line {
  const byRoute = lines.get(connection) ?? new Map<Route, Line>();
  const line = byRoute.get(route!) ?? new LinkedList<GuardTurn>();
  lines.set(connection, byRoute.set(route!, line));
  return line;
}
