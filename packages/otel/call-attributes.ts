import type { Attributes } from '@opentelemetry/api';
import { type ClientCallMessage, isErrorCode, type ServerCallMessage } from '../core/index.js';

export type CallMessage = ClientCallMessage | ServerCallMessage;

/** The codes that are the server's fault. On a server span, the others are not errors. */
const SERVER_FAULTS = new Set([
  'UNKNOWN',
  'DEADLINE_EXCEEDED',
  'UNIMPLEMENTED',
  'INTERNAL',
  'UNAVAILABLE',
  'DATA_LOSS',
]);

/** A caller can send a pattern of many kilobytes, and a span should not grow with it. */
const MAX_ORIGINAL_METHOD_CHARS = 256;

/** What OpenTelemetry's conventions call a method that the server does not have. */
export const OTHER_METHOD = '_OTHER';

export const RPC_SYSTEM: Attributes = { 'rpc.system.name': 'nestwire' };

export function isServerSide(message: CallMessage): message is ServerCallMessage {
  return 'around' in message;
}

/**
 * The value of `rpc.method`. A server uses the handler's pattern and not the caller's: a caller that
 * sent `order.1`, `order.2` and so on would otherwise make a new metric series with each call.
 */
export function methodOf(message: CallMessage): string {
  if (!isServerSide(message)) return message.pattern;
  return message.isKnownPattern ? (message.handlerPattern ?? message.pattern) : OTHER_METHOD;
}

/** The pattern that the caller sent, if `rpc.method` is not that. It is for spans, and never for metrics. */
export function originalMethodAttributes(message: ServerCallMessage): Attributes {
  if (message.pattern === methodOf(message)) return {};
  const start = message.pattern.slice(0, MAX_ORIGINAL_METHOD_CHARS);
  // The cut may fall inside an emoji, and half of one is not valid UTF-8 for the exporter.
  return { 'rpc.method_original': start.replace(/\p{Surrogate}/gu, '\uFFFD') };
}

/**
 * A handler can put any text into a `WireError`'s code, such as a field of the payload. The caller
 * receives that as `UNKNOWN`, and so it is counted here, or each text would make a series.
 */
function statusCodeOf({ error }: CallMessage): string {
  if (!error) return 'OK';
  return isErrorCode(error.code) ? error.code : 'UNKNOWN';
}

export function isFailure(message: CallMessage): boolean {
  if (!message.error) return false;
  return !isServerSide(message) || SERVER_FAULTS.has(statusCodeOf(message));
}

/** What both a span and a duration carry, once the call has ended. */
export function resultAttributes(message: CallMessage): Attributes {
  return {
    ...RPC_SYSTEM,
    'rpc.method': methodOf(message),
    'rpc.status_code': statusCodeOf(message),
    ...(isFailure(message) && { 'error.type': statusCodeOf(message) }),
    ...(!isServerSide(message) && addressAttributes('server', message.target)),
  };
}

/** Splits `host:port` or `[::1]:port`. Anything else, such as a service's name or a socket's path, stays whole. */
export function addressAttributes(
  role: 'server' | 'network.peer',
  address: string | undefined,
): Attributes {
  if (address === undefined) return {};
  const match = /^\[?(.*?)\]?:(\d+)$/.exec(address);
  return match
    ? { [`${role}.address`]: match[1], [`${role}.port`]: Number(match[2]) }
    : { [`${role}.address`]: address };
}
