import { arrangeGlobalGuards } from './entrances/global-guards.js';
import { keepHooksWithinCalls } from './entrances/interceptors.js';
import { findSocketAdapter } from './entrances/sockets.js';
import { recogniseFailedCall, selectFilterForMessage } from './exception-matching.js';
import {
  answerWithStatusCode,
  handleHttpError,
  handleResolverError,
  prepareResult,
  prepareRoute,
  unwrapFailedCall,
} from './gateway-errors.js';
import {
  type ForeignBindingListener,
  setForeignBindingListener,
  watchBinding,
  watchListen,
} from './handler-binding.js';
import {
  type InterceptorHook,
  offerToHooks,
  setInterceptorHook,
  skipUnreadNotifier,
} from './interceptor-hook.js';
import { reportBootstrap, runShutdownStep } from './lifecycle/module-lifecycle.js';
import { type Installer, PATCH_IDS, PATCHES, type StaticPatchId } from './patch-table.js';
import { type Around, patch } from './patch.js';

/** What each patch does. The table's other rows are installed by the code that finds their object. */
const BEHAVIOURS: Record<StaticPatchId, (...args: never[]) => unknown> = {
  intercept: offerToHooks,
  handlerBinding: watchBinding,
  listen: watchListen,
  observableNotifier: skipUnreadNotifier,
  preRequestHooks: keepHooksWithinCalls,
  socketAdapter: findSocketAdapter,
  globalGuards: arrangeGlobalGuards,
  httpException: recogniseFailedCall,
  filterSelection: selectFilterForMessage,
  httpErrors: handleHttpError,
  httpAnswer: answerWithStatusCode,
  routeStart: prepareRoute,
  routeResult: prepareResult,
  resolverErrors: handleResolverError,
  rewrappedErrors: unwrapFailedCall,
  bootstrap: reportBootstrap,
  shutdown: runShutdownStep,
};

/** Every new `WireError` asks for its patch, so a repeat must cost next to nothing. */
const served = new Set<Installer>();

/** Installs the patches that the table lists for `installer`, once for the process. */
export function installPatches(installer: Installer): void {
  if (served.has(installer)) return;
  served.add(installer);
  for (const id of PATCH_IDS) {
    const { target, installedBy } = PATCHES[id];
    if (!target || !installedBy.includes(installer)) continue;
    patch(id, target, BEHAVIOURS[id as StaticPatchId] as Around<unknown[], unknown>);
  }
}

/**
 * Has `hook` offered each call whose guards have passed. The server's hook gets the calls of message
 * handlers (`'rpc'`), and that of `WireAuthModule` those of every other kind.
 */
export function hookInterceptors(kind: 'rpc' | 'other', hook: InterceptorHook): void {
  setInterceptorHook(kind, hook);
  installPatches(kind === 'rpc' ? 'WireServer' : 'WireAuthModule');
}

/** Calls `listener` when Nest gives a controller's handlers to a transport that is not nestwire. */
export function onForeignBinding(controller: object, listener: ForeignBindingListener): void {
  setForeignBindingListener(controller, listener);
  installPatches('WireAuthModule');
}
