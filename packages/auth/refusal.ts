import {
  ForbiddenException,
  type HttpException,
  ServiceUnavailableException,
  UnauthorizedException,
} from '@nestjs/common';
import { WireError } from '../transport/index.js';

const EXCEPTIONS = {
  401: UnauthorizedException,
  403: ForbiddenException,
  503: ServiceUnavailableException,
};

/** Why a caller is turned away. The message is one of a fixed few, and never holds the token. */
export class Refusal extends Error {
  constructor(
    readonly statusCode: keyof typeof EXCEPTIONS,
    message: string,
    /** The `WWW-Authenticate` header, by RFC 6750. */
    readonly challenge?: string,
  ) {
    super(message);
  }

  static noToken(): Refusal {
    return new Refusal(401, 'A bearer token is required.', 'Bearer');
  }

  static badToken(problem: 'is not valid' | 'has expired' | 'has been revoked'): Refusal {
    return new Refusal(401, `The token ${problem}.`, 'Bearer error="invalid_token"');
  }

  static unavailable(what: string): Refusal {
    return new Refusal(503, `The ${what} is not available. Try again later.`);
  }

  toHttpException(): HttpException {
    return new EXCEPTIONS[this.statusCode](this.message);
  }

  /** With the status and body that it has over HTTP. */
  toWireError(): WireError {
    const { statusCode, message } = this;
    return new WireError({
      statusCode,
      message,
      outcome: 'not-run',
      details: this.toHttpException().getResponse(),
    });
  }
}
