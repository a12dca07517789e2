import { type ArgumentsHost, HttpException } from '@nestjs/common';
import { WireExceptionFilter } from '../errors/wire-exception.filter.js';
import { setLastFilter } from '../nest/exception-matching.js';
import { callOf } from '../pipeline/wire-context.js';

/**
 * Puts a `WireExceptionFilter` behind the app's own filters, for the calls of a server whose app has the
 * module. `APP_FILTER` would miss a hybrid app's servers, and would reach the app's other transports.
 */
export function installStatusFilter(): void {
  const filter = new WireExceptionFilter();
  const entry = { func: filter.catch.bind(filter), exceptionMetatypes: [HttpException] };
  setLastFilter((host) => (isServedWithModule(host) ? entry : undefined));
}

function isServedWithModule(host: ArgumentsHost): boolean {
  const call = callOf(host.getArgByIndex(1));
  return call?.route?.handler.extras?.['nestwire:has-module'] === true;
}
