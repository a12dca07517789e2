import type { ServerResponse } from 'node:http';
import { type ArgumentsHost, Catch, type ExceptionFilter, HttpException } from '@nestjs/common';
import { type Observable, throwError } from 'rxjs';
import { bodyOf, toWireError } from './thrown-error.js';

/** Express's response or Fastify's reply; in Fastify middleware, Node's own response. */
type HttpResponse = ServerResponse & {
  status?: (code: number) => { send(body: unknown): unknown };
};

/**
 * Lets an `HttpException` from a handler, a pipe or a guard keep its status and body on its way to
 * the caller. Without it, Nest masks one as "Internal server error".
 */
@Catch(HttpException)
export class WireExceptionFilter implements ExceptionFilter<HttpException> {
  catch(exception: HttpException, host: ArgumentsHost): Observable<never> | undefined {
    if (host.getType() === 'rpc') return throwError(() => toWireError(exception).getError());
    if (host.getType() !== 'http') throw exception;
    // A hybrid app's global filters see its HTTP requests too, which are answered as Nest would.
    const statusCode = exception.getStatus();
    const body = bodyOf(exception);
    const response = host.switchToHttp().getResponse<HttpResponse>();
    if (response.headersSent) response.end();
    else if (response.status) response.status(statusCode).send(body);
    else
      response
        .writeHead(statusCode, { 'content-type': 'application/json' })
        .end(JSON.stringify(body));
    return undefined;
  }
}
