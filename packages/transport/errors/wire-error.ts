import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { codeOfStatus, isErrorStatus, statusOfCode } from '../../core/index.js';
import type { Outcome, WireErrorCode } from '../../protocol/index.js';

/** Marks a `WireError` from any copy of the package. */
const BRAND = Symbol.for('nestwire.error');
/** Under this key, `getError()`'s plain object keeps the error that it came from. */
export const SOURCE_ERROR = Symbol.for('nestwire.source-error');

export interface WireErrorInit {
  message: string;
  /** Default: the usual one for `statusCode`, or `'UNKNOWN'`. */
  code?: WireErrorCode;
  /** From 400 to 599. Default: the usual one for `code`. */
  statusCode?: number;
  /** Default: `'unknown'`. */
  outcome?: Outcome;
  pattern?: string;
  details?: unknown;
  address?: string;
  cause?: unknown;
}

/**
 * What every failed call gives. A handler that lets one through passes on its status and message;
 * an HTTP controller that does so answers with its `statusCode`.
 */
export class WireError extends RpcException {
  override readonly name: string = 'WireError';
  readonly code: WireErrorCode;
  /** The HTTP status. */
  readonly statusCode: number;
  /** Whether the handler ran, for this caller's own hop. */
  readonly outcome: Outcome;
  readonly pattern: string | undefined;
  /** The provider's `host:port`, if one was tried. It is never part of `message`. */
  readonly address: string | undefined;
  /** What the handler threw. It is not enumerable, so logging the error does not print it. */
  declare readonly details: unknown;

  constructor(init: WireErrorInit) {
    super(init.message);
    const statusCode = isErrorStatus(init.statusCode) ? init.statusCode : undefined;
    this.code = init.code ?? (statusCode ? codeOfStatus(statusCode) : 'UNKNOWN');
    this.statusCode = statusCode ?? statusOfCode(this.code);
    this.outcome = init.outcome ?? 'unknown';
    this.pattern = init.pattern;
    this.address = init.address;
    Object.defineProperties(this, {
      [BRAND]: { value: true },
      error: { enumerable: false },
      details: { value: init.details },
      ...(init.cause !== undefined && { cause: { value: init.cause } }),
    });
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    return this === WireError
      ? isWireError(value)
      : Function.prototype[Symbol.hasInstance].call(this, value);
  }

  /** What Nest's RPC exception handling passes on. */
  override getError(): object {
    const { message, code, statusCode } = this;
    return Object.defineProperty({ status: 'error', message, code, statusCode }, SOURCE_ERROR, {
      value: this,
    });
  }

  /** As `HttpException.getStatus`. */
  getStatus(): number {
    return this.statusCode;
  }

  /** As `HttpException.getResponse`: the handler's own body if it chose a status, else the message. */
  getResponse(): object {
    const { details, statusCode, message } = this;
    const isObject = typeof details === 'object' && details !== null;
    const isBody = isObject && (statusCode !== 500 || 'statusCode' in details);
    return isBody ? details : { statusCode, message };
  }
}

function isWireError(value: unknown): boolean {
  return typeof value === 'object' && value !== null && BRAND in value;
}

// Nest passes an error on only if it is an RpcException in a handler, and an HttpException in a
// controller. A class can extend one of them, so the other is taught to recognise it.
const wasHttpException = HttpException[Symbol.hasInstance];
Object.defineProperty(HttpException, Symbol.hasInstance, {
  configurable: true,
  value(this: unknown, value: unknown): boolean {
    return (this === HttpException && isWireError(value)) || wasHttpException.call(this, value);
  },
});
