import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { isErrorCode, isErrorStatus } from '../../core/index.js';
import { SOURCE_ERROR, WireError } from './wire-error.js';

// Nest reports these two only by their text.
const MASKED = 'Internal server error';
const REFUSED_BY_GUARD = 'Forbidden resource';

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
  if (thrown instanceof RpcException) return toWireError(thrown.getError());
  if (thrown instanceof Error) return maskedError();

  const fields = (typeof thrown === 'object' ? (thrown ?? {}) : { message: thrown }) as Record<
    PropertyKey,
    unknown
  >;
  if (fields[SOURCE_ERROR] instanceof WireError) return fields[SOURCE_ERROR];
  const message = messageOf(fields.message) ?? 'The handler failed.';
  const statusCode = isErrorStatus(fields.statusCode) ? fields.statusCode : undefined;
  const nestCode =
    message === MASKED
      ? 'INTERNAL'
      : message === REFUSED_BY_GUARD
        ? 'PERMISSION_DENIED'
        : undefined;
  const code = isErrorCode(fields.code) ? fields.code : statusCode ? undefined : nestCode;
  return new WireError({ message, code, statusCode, details: thrown });
}

function fromHttpException(exception: HttpException): WireError {
  const statusCode = exception.getStatus();
  const response = exception.getResponse();
  const details = typeof response === 'object' ? response : { statusCode, message: response };
  const message =
    messageOf((details as { message?: unknown } | null)?.message) ?? exception.message;
  return new WireError({ message, statusCode, details });
}

/** A ValidationPipe gives a list. */
function messageOf(message: unknown): string | undefined {
  const parts: unknown[] = [message].flat();
  return parts.length > 0 && parts.every((part) => typeof part === 'string')
    ? parts.join('; ')
    : undefined;
}
