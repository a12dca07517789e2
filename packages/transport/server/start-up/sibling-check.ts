import { quote } from '../../../protocol/index.js';
import { policyOfHandler } from '../../once/keyed-route.js';
import { chainOf, type Route } from '../../pipeline/route.js';

/**
 * Throws if two `@Idempotent` handlers of one event would share their keys, which are stored under the
 * handler's name. To number them instead would swap their records whenever their modules changed places.
 */
export function checkSiblingNames(routes: readonly Route[]): void {
  for (const { handler, pattern } of routes) {
    const keyed = chainOf(handler).filter((link) => policyOfHandler(link));
    const names = keyed.map((link) => String(link.extras?.['nestwire:name']));
    const repeated = names.find((name, index) => names.indexOf(name) < index);
    if (repeated === undefined) continue;
    throw new Error(
      `The event ${quote(pattern)} has two @Idempotent handlers named ${repeated}. Keys are stored under that name, so one's key would pass for the other's. Rename a class or a method, or list the controller in only one module.`,
    );
  }
}
