// What the packages built on the transport may use: the public API, and a few internals.

// On Nest 12.0, `@nestjs/microservices` fails to load unless this has loaded reflect-metadata first.
import '@nestjs/common';

export * from './public.js';
export * from '../core/index.js';
export { escapeControls, ignoreRejection } from '../protocol/index.js';
export * from './ambient-call.js';
export { resetResponse } from './reset-response.js';
export * from './nest/metadata.js';
export * from './nest/logging/safe-logger.js';
export { toWireError } from './errors/thrown-error.js';
export { type Interceptors, type Method, runHandlerFor } from './nest/interceptor-hook.js';
export { WITH_LATER_GUARDS } from './nest/entrances/global-guards.js';
export { enterHttpRequests } from './nest/entrances/http.js';
export { enterSocketMessages } from './nest/entrances/sockets.js';
export * from './nest/graphql-module.js';
export { hookInterceptors, onForeignBinding } from './nest/install-patches.js';
export { checkHook, warnOfLostPatches } from './nest/start-up-check.js';
export { ACCESS_METADATA } from './services/wire-service.decorator.js';
export { callOf, USER_SCOPE } from './pipeline/wire-context.js';
export { OPEN_SOCKET } from './client/create-channel.js';
export { standInServer } from './module/stand-in-server.js';
export { ACCESS_CONTROL, type AccessControl } from './pipeline/access-control.js';
export type { TokenIssuer } from './pipeline/call-parts.js';
export { scopeWithIssuer } from './once/keys/key-owner.js';
export { ServerRequest } from './pipeline/server-request.js';
export type { CallConnection, CallHost } from './pipeline/server-call.js';
export type { CallInput } from './pipeline/streams/call-input.js';
