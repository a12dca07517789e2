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

/** The payload may be left out if it may be `undefined`. */
type CallArguments<Pattern extends AnyPattern> =
  undefined extends PayloadOf<Pattern>
    ? [data?: Sent<PayloadOf<Pattern>>, options?: CallOptions]
    : [data: Sent<PayloadOf<Pattern>>, options?: CallOptions];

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
    ...args: CallArguments<Pattern>
  ): Promise<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.send`. */
  send<Pattern extends CallPattern | StreamPattern>(
    pattern: Pattern,
    data: Sent<PayloadOf<Pattern>>,
    options?: CallOptions,
  ): Observable<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.stream`. */
  stream<Pattern extends StreamPattern>(
    pattern: Pattern,
    data: Sent<PayloadOf<Pattern>>,
    options?: CallOptions,
  ): AsyncIterable<Received<Pattern['~types']['reply'], Codec>>;

  /** As `WireClient.emit`. */
  emit<Pattern extends EmitPattern>(
    pattern: Pattern,
    data: Sent<PayloadOf<Pattern>>,
    options?: CallOptions,
  ): Observable<void>;

  /** As `WireClient.broadcast`. */
  broadcast<Pattern extends EmitPattern>(
    pattern: Pattern,
    data: Sent<PayloadOf<Pattern>>,
    options?: CallOptions,
  ): Observable<BroadcastResult>;
}
