import type { LoggerService } from '@nestjs/common';
import { type IdempotencyStore, Repeater } from '../../core/index.js';
import { quote } from '../../protocol/index.js';
import type { KeyedRoute } from './keyed-route.js';

const RECHECK_MS = 1000;

/**
 * Logs whatever weakens a store's guarantees. If the store is down, it is asked again until it
 * answers, or until the returned repeater is stopped.
 */
export function checkStore(
  store: IdempotencyStore,
  routes: readonly KeyedRoute[],
  logger: LoggerService,
): Repeater {
  for (const { pattern, policies } of routes) {
    if (!store.takeOver && policies.some(({ options }) => options.onAbandoned === 'run')) {
      logger.warn(
        `${quote(pattern)} has onAbandoned: 'run', but the idempotency store has no takeOver() method, so an abandoned key stays blocked. Add the method to the store.`,
      );
    }
  }
  const check = async (): Promise<void> => {
    for (const warning of (await store.warnings?.()) ?? []) logger.warn(warning);
    void repeater.stop();
  };
  // A store that is down has been reported already.
  const repeater: Repeater = new Repeater(RECHECK_MS, check, () => undefined);
  repeater.trigger();
  return repeater;
}
