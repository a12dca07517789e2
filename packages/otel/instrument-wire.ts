import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { type MeterProvider, metrics, trace, type TracerProvider } from '@opentelemetry/api';
import { implementing, optional, resolveOptions, type WireChannels } from '../core/index.js';
import { OTHER_METHOD } from './call-attributes.js';
import { CallObserver } from './call-observer.js';

export interface WireInstrumentationOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one, which must have been set by now. */
  meterProvider?: MeterProvider;
}

export interface WireInstrumentation {
  /** Stops tracing and measuring. */
  disable(): void;
}

type Listeners = { [Name in keyof WireChannels]: (message: WireChannels[Name]) => void };

/**
 * Traces and measures every nestwire client and server in the process. Call it once, after the
 * OpenTelemetry SDK has started. Trace context travels by the global propagator, W3C by default.
 *
 * @example
 * ```ts
 * import { trace } from '@opentelemetry/api';
 * import { TracerProvider } from '@opentelemetry/sdk-trace';
 * import { instrumentWire } from 'nestwire/otel';
 *
 * trace.setGlobalTracerProvider(new TracerProvider()); // or however your SDK starts
 * instrumentWire();
 * ```
 */
export function instrumentWire(options?: WireInstrumentationOptions): WireInstrumentation {
  const { tracerProvider, meterProvider } = resolveOptions('instrumentWire', options, {
    tracerProvider: optional(
      implementing<TracerProvider>('TracerProvider', 'getTracer'),
      trace.getTracerProvider(),
    ),
    meterProvider: optional(
      implementing<MeterProvider>('MeterProvider', 'getMeter'),
      metrics.getMeterProvider(),
    ),
  });
  const meter = meterProvider.getMeter('nestwire');
  const calls = new CallObserver(tracerProvider.getTracer('nestwire'), meter);
  const retries = meter.createCounter('nestwire.client.retries', { unit: '{attempt}' });
  const replays = meter.createCounter('nestwire.server.replays', { unit: '{call}' });
  const refusals = meter.createCounter('nestwire.server.refusals', { unit: '{attempt}' });
  const ejections = meter.createCounter('nestwire.client.ejections', { unit: '{ejection}' });
  const connections = meter.createUpDownCounter('nestwire.connections', { unit: '{connection}' });

  const listeners: Listeners = {
    'nestwire:client:start': (message) => calls.onClientStart(message),
    'nestwire:client:end': (message) => calls.onEnd(message),
    'nestwire:server:start': (message) => calls.onServerStart(message),
    'nestwire:server:end': (message) => calls.onEnd(message),
    'nestwire:retry': ({ pattern, reason }) =>
      retries.add(1, { 'rpc.method': pattern, 'nestwire.reason': reason }),
    'nestwire:replay': ({ handlerPattern = OTHER_METHOD, by }) =>
      replays.add(1, { 'rpc.method': handlerPattern, 'nestwire.by': by }),
    'nestwire:refusal': ({ handlerPattern = OTHER_METHOD, reason }) =>
      refusals.add(1, { 'rpc.method': handlerPattern, 'nestwire.reason': reason }),
    'nestwire:ejection': ({ state }) => ejections.add(state === 'ejected' ? 1 : 0),
    'nestwire:connection': ({ side, state }) =>
      connections.add(state === 'open' ? 1 : -1, { 'nestwire.side': side }),
  };
  const entries = Object.entries(listeners) as [string, (message: unknown) => void][];
  for (const [name, listener] of entries) subscribe(name, listener);
  return {
    disable(): void {
      for (const [name, listener] of entries) unsubscribe(name, listener);
    },
  };
}
