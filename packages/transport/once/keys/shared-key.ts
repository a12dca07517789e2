import type { Interceptors } from '../../nest/interceptor-hook.js';
import type { CallKey } from './call-key.js';
import type { KeyPolicy } from './key-policy.js';

export function warnIfShared(key: CallKey, policy: KeyPolicy, interceptors: Interceptors): void {
  if (!key.isShared) return;
  policy.warnOnce(
    `${interceptors.handlerName} is called with an authorization header, but has no user and no scope. All of its callers share their idempotency keys, and can be given each other's replies. Set context.user in a guard, or give @Idempotent a scope.`,
  );
}
