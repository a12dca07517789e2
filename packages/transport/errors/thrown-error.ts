import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { isErrorCode, isErrorStatus } from '../../core/index.js';
import {
  type Codec,
  detailsCodecFor,
  type Failure,
  jsonCodec,
  type Outcome,
  type WireErrorCode,
} from '../../protocol/index.js';
import { asRewrapped, publicBodyOf } from '../nest/failed-call.js';
import { editedDetailsOf } from './edits.js';
import { isWrapped, markWrapped, SOURCE_ERROR, WireError } from './wire-error.js';

const MASKED = 'Internal server error';
/** For a crash, and for a guard that returns false, Nest gives a transport only these texts. */
const NEST_CODES = new Map<string, WireErrorCode>([
  [MASKED, 'INTERNAL'],
  ['Forbidden resource', 'PERMISSION_DENIED'],
]);

/** Anything can be thrown, `undefined` too, so an error that may be absent is kept in one of these. */
export interface Thrown {
  readonly error: unknown;
}

/** What a caller is told of a crash, whose own message may hold secrets. */
export function maskedError(): WireError {
  return new WireError({
    code: 'INTERNAL',
    message: MASKED,
    details: { status: 'error', message: MASKED },
  });
}

/** Reads what came out of Nest's exception filters as the error that the caller is to see. */
export function toWireError(thrown: unknown): WireError {
  if (thrown instanceof WireError) return thrown;
  if (thrown instanceof HttpException) return fromHttpException(thrown);
  if (thrown instanceof RpcException) return fromRpcException(thrown);
  if (thrown instanceof Error) return maskedError();

  const fields = (typeof thrown === 'object' ? (thrown ?? {}) : { message: thrown }) as Record<
    PropertyKey,
    unknown
  >;
  // A handler let a `WireError` through, and Nest's own filter has replaced it with its `getError()`.
  if (fields[SOURCE_ERROR] instanceof WireError) return fields[SOURCE_ERROR];
  const message = joinMessages(fields.message) ?? 'The handler failed.';
  const statusCode = isErrorStatus(fields.statusCode) ? fields.statusCode : undefined;
  const code = isErrorCode(fields.code)
    ? fields.code
    : statusCode
      ? undefined
      : NEST_CODES.get(message);
  return new WireError({ message, code, statusCode, details: thrown });
}

/**
 * Only the code and the status of an error that has not come out of the app's filters, since those may be
 * there to hide the rest of it.
 */
export function statusOf(thrown: unknown): Pick<WireError, 'code' | 'statusCode'> {
  const isMeantForCallers = thrown instanceof RpcException || thrown instanceof HttpException;
  const { code, statusCode } = isMeantForCallers ? toWireError(thrown) : maskedError();
  return { code, statusCode };
}

/** An application's error as it is sent, for a call that was made in `codec`. */
export function toFailure(error: WireError, outcome: Outcome, codec: Codec): Failure {
  const { code, statusCode, message } = error;
  const details = error.details === undefined ? publicBodyOf(error) : editedDetailsOf(error);
  return {
    code,
    statusCode,
    message,
    outcome,
    isThrown: true,
    isWrapped: isWrapped(error),
    details: encodeDetails(codec, details),
  };
}

/**
 * For a stock client: the JSON of what came out of the filters, as Nest's own TCP server would send it.
 * Undefined for a `WireError`, whose `details` are sent as they are to any client.
 */
export function stockDetailsOf(thrown: unknown): Failure['details'] {
  const isOwn = thrown instanceof WireError || SOURCE_ERROR in Object(thrown);
  return isOwn
    ? undefined
    : (encodeDetails(jsonCodec, thrown ?? null) ?? encodeDetails(jsonCodec, maskedError().details));
}

/** The body that Nest would answer with over HTTP. */
export function bodyOf(exception: HttpException): object {
  const response = exception.getResponse();
  const { errorCode } = exception;
  return typeof response === 'object'
    ? response
    : {
        statusCode: exception.getStatus(),
        message: response,
        ...(errorCode !== undefined && { errorCode }),
      };
}

function fromRpcException(exception: RpcException): WireError {
  const content = exception.getError();
  if (content instanceof WireError || SOURCE_ERROR in Object(content))
    return asRewrapped(toWireError(content));
  return markWrapped(toWireError(content));
}

function fromHttpException(exception: HttpException): WireError {
  const statusCode = exception.getStatus();
  const details = bodyOf(exception);
  const message =
    joinMessages((details as { message?: unknown } | null)?.message) ?? exception.message;
  return new WireError({ message, statusCode, details });
}

/** A `ValidationPipe` gives a list of messages, and an Error's `message` must be one text. */
function joinMessages(message: unknown): string | undefined {
  const parts: unknown[] = [message].flat();
  return parts.length > 0 && parts.every((part) => typeof part === 'string')
    ? parts.join('; ')
    : undefined;
}

function encodeDetails(callCodec: Codec, details: unknown): Failure['details'] {
  if (details === undefined) return undefined;
  const codec = detailsCodecFor(callCodec);
  try {
    return { codec: codec.id, bytes: codec.encode(details, '', 'reply') };
  } catch {
    // The handler threw something that the codec refuses, such as a cycle. The caller still gets the
    // status and the message.
    return undefined;
  }
}
