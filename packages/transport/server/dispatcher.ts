import { AsyncResource } from 'node:async_hooks';
import {
  type Codec,
  describeCodecError,
  errorFrame,
  type Failure,
  type IncomingRequest,
  notRun,
  quote,
  releaseBytes,
  replyFrame,
  RequestFlag,
  tooLarge,
} from '../../protocol/index.js';
import { type AlarmClock, now, type RefusalReason } from '../../core/index.js';
import { IDEMPOTENCY_KEY } from '../idempotency-key.js';
import type { Deduplicator } from '../once/deduplicator.js';
import { mayHaveKey } from '../once/keyed-route.js';
import type { ReplayOnly } from '../once/stored-call.js';
import { REFLECTION_PATTERN } from '../pattern.js';
import type { Application } from '../pipeline/application.js';
import { ConfirmedEvent } from '../pipeline/events/confirmed-event.js';
import { ConfirmedRun } from '../pipeline/events/confirmed-run.js';
import { EventRun } from '../pipeline/events/event-run.js';
import { Backlog } from '../pipeline/limits/backlog.js';
import { RequestRun } from '../pipeline/request-run.js';
import type { CallHost, ServerCall } from '../pipeline/server-call.js';
import { ServerEvent } from '../pipeline/events/server-event.js';
import { ServerRequest } from '../pipeline/server-request.js';
import type { AcceptedConnection } from './accepted-connection.js';
import { Admission } from './admission.js';
import { startTraced } from './call-trace.js';
import { OVERLOADED, Overload } from './overload.js';
import { noteReplySize, type Routes, type ServerRoute } from './routes.js';
import type { ServerConfig } from './server-options.js';

const NO_HANDLER: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider has no handler for this pattern. Check the spelling, and that its controller is in a module.',
);

const NO_REFLECTION: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider does not list its patterns. Give its WireServer reflection: true.',
);

const CANNOT_CONFIRM: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider cannot see its handlers finish, and so cannot confirm an event. Its start-up log says why.',
);

/** A call that has a permit, and what starts it. */
interface Admitted {
  readonly call: ServerCall;
  readonly route: ServerRoute | undefined;
  /** Undefined without `shedLoad`, and for a call that it has shed and lets in only to look its key up. */
  readonly overload: Overload | undefined;
  readonly begin: () => void;
}

/**
 * Takes a request or an event from its connection to its handler. A call gets a permit from `Admission`,
 * may wait for its link in the `StartGate` and for the processor in `Overload`, is checked for being a
 * resend by the `Deduplicator`, and is then decoded and handed to Nest.
 */
export class Dispatcher implements CallHost {
  readonly clock: AlarmClock;
  readonly admission: Admission;
  isClosing = false;
  /** What each call's async context starts from. */
  private baseContext = new AsyncResource('WireServer');
  private readonly backlog: Backlog;
  private readonly overload: Overload | undefined;

  constructor(
    private readonly config: ServerConfig,
    private readonly app: Application,
    private readonly routes: Routes,
    private readonly deduplicator: Deduplicator,
  ) {
    this.clock = app.clock;
    this.admission = new Admission(config);
    this.backlog = new Backlog(config.maxConcurrentCalls, this.admission);
    this.overload = config.shedLoad ? new Overload(app.log) : undefined;
  }

  /** Asked for a stock client's message, which cannot be refused, and stays with its connection until there is room. */
  hasRoomFor(request: IncomingRequest, kind: ServerCall['kind']): boolean {
    if (this.admission.check(request)) return false;
    const route = this.backlog.isEmpty ? undefined : this.routes.find(request.pattern, kind);
    return !route || !this.backlog.check(request, route);
  }

  onRequest(request: IncomingRequest, connection: AcceptedConnection): void {
    const route = this.routes.find(request.pattern, 'request');
    const refusal = this.admission.check(request);
    if (refusal && !route) return this.turnAwayUnhandled(request, connection, refusal);
    if (refusal) return this.refuse(request, route, connection, 'capacity', refusal);
    const call = new ServerRequest(this, connection, request, route);
    const overLimit = route && refusalOnArrival(call, route);
    if (overLimit) return this.refuse(request, route, connection, 'capacity', overLimit);
    const { overload } = this;
    let replayOnly: ReplayOnly | undefined;
    if (route && overload?.sheds(call, route)) {
      if (!mayHaveKey(call, route))
        return this.refuse(request, route, connection, 'overload', OVERLOADED);
      replayOnly = overload.replayOnly(call, route);
    }
    call.open(this.admission.inputs);
    const begin = (): void => {
      if (!route) return call.fail(noHandlerFor(request));
      // Of a burst of streams, the first may have filled the provider while this one waited to start.
      const full = this.admission.checkStream(request);
      if (full) {
        this.app.log.refused(request.pattern, route.pattern, 'capacity', full);
        return call.fail(full);
      }
      this.deduplicator.prepare(call, route, replayOnly);
      this.deduplicator.runOnce(call, () => this.runRequest(call, route));
    };
    this.admit({ call, route, overload: replayOnly ? undefined : overload, begin }, connection);
  }

  /** Returns false if the event was refused for lack of room. */
  onEvent(request: IncomingRequest, connection: AcceptedConnection): boolean {
    const route = this.routes.find(request.pattern, 'event');
    const mayStall = route && connection.transport.acknowledgesEvents;
    const full = this.admission.check(request) ?? (route && this.backlog.check(request, route));
    const refusal = full ?? (mayStall ? this.admission.checkStalled(route) : undefined);
    if (refusal && !route && request.flags & RequestFlag.Confirm) {
      this.turnAwayUnhandled(request, connection, refusal);
      return true;
    }
    if (refusal) {
      this.refuse(request, route, connection, full ? 'capacity' : 'store', refusal);
      return false;
    }
    const Event = request.flags & RequestFlag.Confirm ? ConfirmedEvent : ServerEvent;
    const call = new Event(this, connection, request, route);
    if (call instanceof ConfirmedEvent) call.startDeadline();
    const begin = (): void => this.runEvent(call, route);
    this.admit({ call, route, overload: this.overload, begin }, connection);
    return true;
  }

  onOutOfTurn({ pattern }: IncomingRequest): void {
    this.app.log.refused(pattern, this.routes.find(pattern, 'event')?.pattern, 'order');
  }

  /** Tells the running handlers, and those still to start, that the provider is shutting down. */
  setClosing(isClosing: boolean): void {
    this.isClosing = isClosing;
    if (isClosing) for (const call of this.admission.running.slice()) call.onProviderClosing();
  }

  /** As on `Transport.TCP`, handlers see the async context in which the app was told to listen. */
  onListen(): void {
    this.baseContext = new AsyncResource('WireServer');
  }

  newAsyncContext(): AsyncResource {
    // Not from the present context: a call that has just ended may be what lets this one be read.
    return this.baseContext.runInAsyncScope(newCallContext);
  }

  onReplySize(route: ServerRoute, bytes: number): void {
    noteReplySize(route, bytes);
  }

  private runRequest(call: ServerRequest, route: ServerRoute): void {
    const read = this.read(call, route);
    if ('data' in read) new RequestRun(this.app, call, read.codec).start(route.handler, read.data);
    else call.fail(read);
  }

  private runEvent(call: ServerEvent, route: ServerRoute | undefined): void {
    const { request } = call;
    const warn = (reason: string): void =>
      this.app.log.warn('event', `Dropped the event ${quote(request.pattern)}. ${reason}`);
    if (!route) {
      warn('It has no handler.');
      if (call.isConfirmed) return call.fail(NO_HANDLER);
      // As on Nest's own transports, an event that nobody handles is not the sender's error.
      return call.finish(replyFrame(call.id, request.codec, undefined, true));
    }
    if (call.isConfirmed && !this.app.seesMethods) return call.fail(CANNOT_CONFIRM);
    this.deduplicator.prepare(call, route);
    const read = this.read(call, route);
    if (!('data' in read)) {
      warn(read.message);
      return call.fail(read);
    }
    call.acknowledge();
    const Run = call.isConfirmed ? ConfirmedRun : EventRun;
    // This takes the event's turn now, since the store may answer a later event's claim first.
    const run = new Run(this.app, call, read.codec);
    this.deduplicator.runOnce(
      call,
      () => run.start(route.handler, read.data),
      () => run.giveUpTurn(),
    );
  }

  private refuse(
    request: IncomingRequest,
    route: ServerRoute | undefined,
    to: AcceptedConnection,
    reason: RefusalReason,
    refusal: Failure,
  ): void {
    this.app.log.refused(request.pattern, route?.pattern, reason, refusal);
    to.transport.replies.send(errorFrame(request.id, refusal));
  }

  /** A full provider still says that it has no handler, or a mistyped call would wait for room. */
  private turnAwayUnhandled(
    request: IncomingRequest,
    to: AcceptedConnection,
    refusal: Failure,
  ): void {
    this.app.log.refused(request.pattern, undefined, 'capacity', refusal);
    to.transport.replies.send(errorFrame(request.id, noHandlerFor(request)));
  }

  private admit(admitted: Admitted, from: AcceptedConnection): void {
    const { call, route } = admitted;
    if (route?.limits.length && (call.kind === 'event' || call.request.stock))
      this.backlog.add(call, route);
    call.takePermit();
    from.track(call);
    // An event has no reply, so it need not wait for the link.
    const replying = call.kind === 'request' ? route : undefined;
    if (from.gate.tryStart(replying)) return this.pace(admitted, undefined);
    const queuedAt = now();
    from.gate.wait(replying, (wasHeldUp) => {
      if (wasHeldUp && call.cancellation) call.fail(call.cancellation);
      else this.pace(admitted, queuedAt);
    });
  }

  private pace(admitted: Admitted, queuedAt: number | undefined): void {
    const { call, route, overload } = admitted;
    // The call counts as load only from here, since its wait for one caller's slow link is none.
    if (call.kind === 'request' && route) overload?.admit(call, route);
    if (!overload || overload.tryStart(route)) return this.start(admitted, queuedAt);
    const waitingSince = queuedAt ?? now();
    overload.wait(call, route, () => this.start(admitted, waitingSince));
  }

  private start({ call, begin }: Admitted, queuedAt: number | undefined): void {
    const queuedMs = queuedAt === undefined ? 0 : now() - queuedAt;
    call.runInAsyncContext(() =>
      startTraced(call, this.config.service?.name, queuedMs, this.app.log, begin),
    );
  }

  /** Checks and decodes what was sent. */
  private read(call: ServerCall, route: ServerRoute): { data: unknown; codec: Codec } | Failure {
    const { pattern, payload, stock } = call.request;
    const { codecs, maxMessageBytes } = this.config;
    const codec = codecs.byId(call.request.codec);
    if (!codec)
      return notRun('INVALID_ARGUMENT', `The provider does not have codec ${call.request.codec}.`);
    if (payload.length > maxMessageBytes)
      return tooLarge('request', payload.length, maxMessageBytes, 'not-run');
    if (!route.takesKey && call.getHeader(IDEMPOTENCY_KEY) !== undefined) {
      return notRun(
        'INVALID_ARGUMENT',
        'An idempotency key was sent, but the handler is not @Idempotent(), so the key would not protect it.',
      );
    }
    let data: unknown;
    try {
      data = stock?.deserialized
        ? stock.deserialized.data
        : codec.decode(payload, pattern, 'request');
      call.record?.onDecoded(data);
    } catch (error) {
      return notRun(
        'INVALID_ARGUMENT',
        `The request cannot be decoded: ${describeCodecError(codec, error)}.`,
      );
    }
    releaseBytes(call.request);
    return route.takesArguments && !Array.isArray(data)
      ? notRun('INVALID_ARGUMENT', "The payload must be the array of the method's arguments.")
      : { data, codec };
  }
}

/**
 * Spares a call that `@MaxConcurrentCalls` would refuse its decoding, its guards and its record. One that
 * may be a replay, or that waits for its turn, is let in. Places are taken later, by a `LimitedRun`.
 */
function refusalOnArrival(call: ServerRequest, route: ServerRoute): Failure | undefined {
  if (route.limits.length === 0) return undefined;
  const { stock, attempt } = call.request;
  const mayHaveRecord = attempt > 1 && !route.isRepeatable;
  if (stock || mayHaveRecord || mayHaveKey(call, route)) return undefined;
  return route.limits.find(({ isFull }) => isFull)?.refusal;
}

function noHandlerFor({ pattern }: IncomingRequest): Failure {
  return pattern === REFLECTION_PATTERN ? NO_REFLECTION : NO_HANDLER;
}

function newCallContext(): AsyncResource {
  return new AsyncResource('WireServerCall');
}
