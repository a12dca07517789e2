import {
  context,
  type Histogram,
  type Meter,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  trace,
  type Tracer,
  type UpDownCounter,
} from '@opentelemetry/api';
import { type ClientCallMessage, now, type ServerCallMessage } from '../core/index.js';
import {
  addressAttributes,
  type CallMessage,
  isFailure,
  isServerSide,
  methodOf,
  originalMethodAttributes,
  resultAttributes,
  RPC_SYSTEM,
} from './call-attributes.js';

/** The buckets that the RPC conventions advise start at 5 ms. Most calls take less, so three are added below. */
const BUCKETS_SECONDS = [
  0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10,
];

const HEADER_GETTER: TextMapGetter<ServerCallMessage> = {
  keys: (message) => propagation.fields().filter((name) => message.getHeader(name) !== undefined),
  get: (message, name) => message.getHeader(name),
};

/**
 * Makes a span and a duration of each call. Neither holds a payload, a header or an error's text.
 *
 * The channels publish the same message object at a call's start and at its end, so that object is
 * the key to the open span. On a client, the start also writes `traceparent` into the call's headers.
 * On a server, the start reads that header, and has the handler run inside the new span, so that a
 * query or another call that the handler makes becomes its child.
 */
export class CallObserver {
  private readonly open = new WeakMap<CallMessage, { span: Span; startedAt: number }>();
  private readonly durations: Record<'client' | 'server', Histogram>;
  private readonly active: Record<'client' | 'server', UpDownCounter>;
  private readonly queued: Histogram;

  constructor(
    private readonly tracer: Tracer,
    meter: Meter,
  ) {
    const histogram = (side: string): Histogram =>
      meter.createHistogram(`rpc.${side}.call.duration`, {
        unit: 's',
        description: `The duration of a call, as its ${side} sees it.`,
        advice: { explicitBucketBoundaries: BUCKETS_SECONDS },
      });
    this.durations = { client: histogram('client'), server: histogram('server') };
    const counter = (side: string): UpDownCounter =>
      meter.createUpDownCounter(`nestwire.${side}.active_calls`, {
        unit: '{call}',
        description: `The calls that a ${side} has in flight.`,
      });
    this.active = { client: counter('client'), server: counter('server') };
    this.queued = meter.createHistogram('nestwire.server.queue.duration', {
      unit: 's',
      description: 'How long a call waited in the provider before it was started.',
      advice: { explicitBucketBoundaries: BUCKETS_SECONDS },
    });
  }

  onClientStart(message: ClientCallMessage): void {
    const attributes = { ...RPC_SYSTEM, 'rpc.method': message.pattern };
    const span = this.tracer.startSpan(message.pattern, { kind: SpanKind.CLIENT, attributes });
    this.open.set(message, { span, startedAt: now() });
    this.active.client.add(1, attributes);
    propagation.inject(trace.setSpan(context.active(), span), message.extraHeaders);
  }

  onServerStart(message: ServerCallMessage): void {
    // The active context here may be the one in which the app called `listen`. A call with no trace
    // headers must not become a child of that start-up span, so the parent is built from the root.
    const parent = propagation.extract(ROOT_CONTEXT, message, HEADER_GETTER);
    const name = message.isKnownPattern ? methodOf(message) : 'nestwire';
    const attributes = { ...RPC_SYSTEM, 'rpc.method': methodOf(message) };
    const span = this.tracer.startSpan(
      name,
      {
        kind: SpanKind.SERVER,
        attributes: { ...attributes, ...originalMethodAttributes(message) },
      },
      parent,
    );
    this.open.set(message, { span, startedAt: now() });
    this.active.server.add(1, attributes);
    this.queued.record((message.queuedMs ?? 0) / 1000, attributes);
    message.around((run) => context.with(trace.setSpan(parent, span), run));
  }

  onEnd(message: CallMessage): void {
    const started = this.open.get(message);
    if (!started) return;
    const attributes = resultAttributes(message);
    const side = isServerSide(message) ? 'server' : 'client';
    this.active[side].add(-1, { ...RPC_SYSTEM, 'rpc.method': methodOf(message) });
    this.durations[side].record((now() - started.startedAt) / 1000, attributes);
    started.span.setAttributes({
      ...attributes,
      ...addressAttributes('network.peer', message.address),
      'nestwire.kind': message.kind,
      'nestwire.attempts': isServerSide(message) ? message.attempt : message.attempts,
      'nestwire.outcome': message.error?.outcome,
    });
    if (isFailure(message)) started.span.setStatus({ code: SpanStatusCode.ERROR });
    started.span.end();
  }
}
