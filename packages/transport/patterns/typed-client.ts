import type { Observable } from 'rxjs';
import type { CallOptions } from '../client/client-options.js';
import type { BroadcastResult } from '../client/events/outgoing-broadcast.js';
import type { WireClient } from '../client/wire-client.js';
import type {
  AnyPattern,
  CallPattern,
  EmitPattern,
  PayloadOf,
  StreamPattern,
} from './define-pattern.js';
import type { CodecName, Received, Sent } from './received.js';

/** The declared type is named too, since a generic function's payload is not known to be a `Sent`. */
type Data<Pattern extends AnyPattern> = PayloadOf<Pattern> | Sent<PayloadOf<Pattern>>;

/** Where `strictNullChecks` is off every type takes `undefined`, so only `void` means no payload. */
type Nothing = undefined extends string ? void : undefined;

/** No pattern matches this. It is what the compiler's error shows if a payload has been left out. */
interface NeedsPayload<Payload> {
  readonly payload: Payload;
}

/**
 * A `WireClient` that takes only declared patterns, and checks their payloads. It is only a type, to
 * which any `WireClient` can be assigned. If the client has a `codec`, name that, as in
 * `TypedClient<'json'>`, so that its replies have the types that arrive.
 *
 * @example
 * ```ts
 * import { defineCall, type TypedClient } from 'nestwire';
 *
 * const getOrder = defineCall<string, Order>('order.get');
 *
 * const shop: TypedClient = new WireClient({ host: 'orders', port: 4000 });
 * const { sku } = await shop.call(getOrder, id);
 * ```
 */
export interface TypedClient<Codec extends CodecName = 'msgpack'> extends Omit<
  WireClient,
  'call' | 'send' | 'stream' | 'emit' | 'broadcast'
> {
  /** As `WireClient.call`. */
  call<Pattern extends CallPattern>(
    pattern: Pattern,
    data: Data<Pattern>,
    options?: CallOptions,
  ): Promise<Received<Pattern['~types']['reply'], Codec>>;

  /** The payload may be left out if it may be `undefined`. */
  call<Pattern extends CallPattern>(
    pattern: Pattern &
      (Nothing extends PayloadOf<Pattern> ? unknown : NeedsPayload<PayloadOf<Pattern>>),
  ): Promise<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.send`. */
  send<Pattern extends CallPattern | StreamPattern>(
    pattern: Pattern,
    data: Data<Pattern>,
    options?: CallOptions,
  ): Observable<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.stream`. */
  stream<Pattern extends StreamPattern>(
    pattern: Pattern,
    data: Data<Pattern>,
    options?: CallOptions,
  ): AsyncIterable<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.emit`. */
  emit<Pattern extends EmitPattern>(
    pattern: Pattern,
    data: Data<Pattern>,
    options?: CallOptions,
  ): Observable<void>;

  /** As `WireClient.broadcast`. */
  broadcast<Pattern extends EmitPattern>(
    pattern: Pattern,
    data: Data<Pattern>,
    options?: CallOptions,
  ): Observable<BroadcastResult>;
}
