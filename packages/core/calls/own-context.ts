import { AsyncResource } from 'node:async_hooks';

/**
 * The async context of a client or a server, as opposed to that of any one call.
 *
 * An unreferenced timer or socket may keep its owner in memory for some seconds after `close`. Jest's
 * `--detectOpenHandles` reports every async resource that is still there, unless `hasRef` denies it.
 */
export class OwnContext extends AsyncResource {
  hasRef(): boolean {
    return false;
  }
}
