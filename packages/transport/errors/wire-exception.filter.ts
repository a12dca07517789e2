import type { ServerResponse } from 'node:http';
import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  type HttpException,
} from '@nestjs/common';
import { type Observable, throwError } from 'rxjs';
import { HttpExceptionInHandler } from '../nest/exception-matching.js';
import { installPatches } from '../nest/install-patches.js';
import { bodyOf, toWireError } from './thrown-error.js';

/** Express's response or Fastify's reply; in Fastify middleware, Node's own response. */
type HttpResponse = ServerResponse & {
  raw?: ServerResponse;
  status?: (code: number) => { send(body: unknown): unknown };
};

/**
 * Lets an `HttpException` from a message handler, or its pipes or guards, keep its status and body on
 * its way to the caller. Without it, Nest masks one as "Internal server error". Nest never picks this
 * filter for an HTTP request, a resolver or a socket. An app that imports `WireModule.forRoot` has it already.
 *
 * @example
 * ```ts
 * app.useGlobalFilters(new WireExceptionFilter());
 * // A handler's `throw new NotFoundException()` now reaches its caller with `statusCode` 404.
 * ```
 */
@Catch(HttpExceptionInHandler)
export class WireExceptionFilter implements ExceptionFilter<HttpException> {
  /** @internal */
  constructor() {
    installPatches('WireExceptionFilter');
  }

  catch(exception: HttpException, host: ArgumentsHost): Observable<never> | undefined {
    if (host.getType() === 'rpc') return throwError(() => toWireError(exception).getError());
    // Nest never gets here by itself. An app's own catch-all filter may extend or call this one, though,
    // and then an HTTP request must still be answered.
    if (host.getType() !== 'http') throw exception;
    const statusCode = exception.getStatus();
    const body = bodyOf(exception);
    const response = host.switchToHttp().getResponse<HttpResponse>();
    const { raw = response } = response;
    if (raw.headersSent) raw.destroy();
    else if (response.status) response.status(statusCode).send(body);
    else
      raw.writeHead(statusCode, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    return undefined;
  }
}
