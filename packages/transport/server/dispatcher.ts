import {
  type AnswerFrame,
  bufferLimitFor,
  type Codec,
  describeCodecError,
  errorFrame,
  type Failure,
  type IncomingRequest,
  notRun,
  quote,
  releaseBytes,
  replyFrame,
  tooLarge,
} from '../../protocol/index.js';
import { type AlarmClock, now, type RefusalReason } from '../../core/index.js';
import { type Deduplicator, mayHaveKey } from '../once/deduplicator.js';
import { REFLECTION_PATTERN } from '../pattern.js';
import { InputBudget } from '../pipeline/call-input.js';
import { EventRun } from '../pipeline/event-run.js';
import type { Application } from '../pipeline/handler-run.js';
import { RequestRun } from '../pipeline/request-run.js';
import type { CallHost, ServerCall } from '../pipeline/server-call.js';
import { ServerEvent } from '../pipeline/server-event.js';
import { ServerRequest } from '../pipeline/server-request.js';
import { IDEMPOTENCY_KEY } from '../idempotency-key.js';
import type { AcceptedConnection } from './accepted-connection.js';
import { Admission } from './admission.js';
import { endTrace, startTraced } from './call-trace.js';
import { Overload } from './overload.js';
import type { Route, Routes } from './routes.js';
import type { ServerConfig } from './server-options.js';

const NO_HANDLER: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider has no handler for this pattern. Check the spelling, and that its controller is in a module.',
);

const NO_REFLECTION: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider does not list its patterns. Give its WireServer reflection: true.',
);

/** The ways of a request and of an event through the server: admission, deduplication, checks, handler. */
export class Dispatcher implements CallHost {
  readonly clock: AlarmClock;
  readonly admission: Admission;
  isClosing = false;
  private readonly inputBudget: InputBudget;
  private readonly overload: Overload | undefined;

  constructor(
    private readonly config: ServerConfig,
    private readonly app: Application,
    private readonly routes: Routes,
    private readonly deduplicator: Deduplicator,
  ) {
    this.clock = app.clock;
    this.admission = new Admission(config);
    this.overload = config.shedLoad ? new Overload() : undefined;
    const { maxMessageBytes, codecs } = config;
    this.inputBudget = new InputBudget(bufferLimitFor(maxMessageBytes), maxMessageBytes, codecs);
  }

  onRequest(request: IncomingRequest, connection: AcceptedConnection): void {
    const route = this.routes.find(request.pattern, 'request');
    const refusal = this.admission.check(request);
    if (refusal) return this.refuse(request, route, connection, 'capacity', refusal);
    const call = new ServerRequest(this, connection, request, route);
    call.shedAs = route && this.overload?.check(call, route);
    if (call.shedAs && !mayHaveKey(call, route!))
      return this.refuse(request, route, connection, 'overload', call.shedAs);
    call.open(this.inputBudget);
    this.admit(call, connection, route, () => {
      if (route) this.deduplicator.runOnce(call, route, () => this.runRequest(call, route));
      else call.fail(request.pattern === REFLECTION_PATTERN ? NO_REFLECTION : NO_HANDLER);
    });
  }

  /** Returns false if the event was refused for lack of room. */
  onEvent(request: IncomingRequest, connection: AcceptedConnection): boolean {
    const route = this.routes.find(request.pattern, 'event');
    const mayStall = route && connection.transport.acknowledgesEvents;
    const full = this.admission.check(request);
    const refusal = full ?? (mayStall ? this.admission.checkStalled(route) : undefined);
    if (refusal)
      return (this.refuse(request, route, connection, full ? 'capacity' : 'store', refusal), false);
    const call = new ServerEvent(this, connection, request, route);
    this.admit(call, connection, undefined, () => this.runEvent(call));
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

  onServed(call: ServerCall): void {
    this.overload!.onServed(call);
  }

  onAnswered(call: ServerCall, last: AnswerFrame): void {
    endTrace(call, last);
  }

  private runRequest(call: ServerRequest, route: Route): void {
    const read = this.read(call, route);
    if ('data' in read) new RequestRun(this.app, call, read.codec).start(route.handler, read.data);
    else call.fail(read);
  }

  private runEvent(call: ServerEvent): void {
    const { route, request } = call;
    const warn = (reason: string): void =>
      this.app.log.warn('event', `Dropped the event ${quote(request.pattern)}. ${reason}`);
    if (!route) {
      // As on Nest's own transports, an event that nobody handles is not the sender's error.
      warn('It has no handler.');
      return call.finish(replyFrame(call.id, request.codec, undefined, true));
    }
    this.deduplicator.prepare(call, route);
    const read = this.read(call, route);
    if (!('data' in read)) return (warn(read.message), call.fail(read));
    call.acknowledge();
    new EventRun(this.app, call, read.codec).start(route.handler, read.data);
  }

  private refuse(
    request: IncomingRequest,
    route: Route | undefined,
    to: AcceptedConnection,
    reason: RefusalReason,
    refusal: Failure,
  ): void {
    this.app.log.refused(request.pattern, route?.pattern, reason, refusal);
    to.transport.replies.send(errorFrame(request.id, refusal));
  }

  /** `replying` is the call's route, if its answer may be large enough to have to wait for the link. */
  private admit(
    call: ServerCall,
    from: AcceptedConnection,
    replying: Route | undefined,
    begin: () => void,
  ): void {
    this.admission.acquire(call);
    from.track(call);
    if (from.gate.tryStart(replying)) return this.start(call, begin, undefined);
    const queuedAt = now();
    from.gate.wait(replying, (wasHeldUp) => {
      if (wasHeldUp && call.cancellation) call.fail(call.cancellation);
      else this.start(call, begin, queuedAt);
    });
  }

  private start(call: ServerCall, begin: () => void, queuedAt: number | undefined): void {
    const { overload } = this;
    const service = this.config.service?.name;
    // From here, since a wait for one caller's slow link is no load on the provider.
    if (call.kind === 'request' && call.route && !call.shedAs) overload?.admit(call, call.route);
    if (!overload || call.shedAs || overload.tryStart(call))
      return startTraced(call, service, queuedAt === undefined ? 0 : now() - queuedAt, begin);
    const since = queuedAt ?? now();
    overload.wait(call, () => startTraced(call, service, now() - since, begin));
  }

  /** Checks and decodes what was sent. */
  private read(call: ServerCall, route: Route): { data: unknown; codec: Codec } | Failure {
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
