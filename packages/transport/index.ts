// What the packages built on the transport may use: the public API, and a few internals.
export * from './public.js';
export * from '../core/index.js';
export { escapeControls } from '../protocol/index.js';
export * from './ambient-call.js';
export * from './nest/metadata.js';
export { toWireError } from './errors/thrown-error.js';
export type { Interceptors, Method } from './nest/interceptor-hook.js';
export * from './nest/graphql-module.js';
export { hookInterceptors, onForeignBinding } from './nest/install-patches.js';
export { checkHook, warnOfLostPatches } from './nest/start-up-check.js';
export { ACCESS_METADATA } from './services/wire-service.decorator.js';
export { callOf, USER_SCOPE } from './pipeline/wire-context.js';
export { OPEN_SOCKET } from './client/create-channel.js';
export { ACCESS_CONTROL, type AccessControl } from './server/reflection.js';
export { ServerRequest } from './pipeline/server-request.js';
export type { CallConnection, CallHost } from './pipeline/server-call.js';
export type { CallInput } from './pipeline/streams/call-input.js';
