import { hookInterceptors, skipObservableNotifier } from '../nest/interceptor-hook.js';
import { callOf } from './wire-context.js';

/** Lets the server see each handler's method start and end. It does nothing for other transports. */
export function installMethodHook(): void {
  skipObservableNotifier((context) => callOf(context) !== undefined);
  hookInterceptors('rpc', (_type, args, method, interceptors) => {
    return callOf(args[1])?.work?.intercept(args, method, interceptors);
  });
}
