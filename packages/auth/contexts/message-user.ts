// All of a socket's messages share `socket.user`. Ann's message may wait in a guard that has loaded her
// account, while the next message, perhaps with Bob's token, sets the user again. So the property becomes
// an accessor: code that serves a message gets the user that was set for that message, and any other
// code gets the one that was set last.
import { processWide, type WireUser } from '../../transport/index.js';
import type { UserHolder } from './guarded-request.js';
import { messageOn } from './served-message.js';

/** By a `GuardedRequest`'s scope. */
const users = processWide('message-users', () => new WeakMap<object, WireUser | undefined>());
/** The holders whose latest user was set for a message that has had its token checked. */
const derived = processWide('derived-users', () => new WeakSet<object>());

/**
 * Sets the user that a message's token gives. Returns the user that this replaces, if the application has
 * set one ahead of the check, as in `handleConnection`. One that a guard has set for an earlier message
 * does not count, since that guard will run again.
 */
export function setMessageUser(
  holder: UserHolder,
  scope: object,
  user: WireUser | undefined,
): WireUser | undefined {
  if (!Object.getOwnPropertyDescriptor(holder, 'user')?.get) keepUsersApart(holder);
  const replaced = derived.has(holder) ? undefined : holder.user;
  holder.user = user;
  users.set(scope, user);
  derived.add(holder);
  return replaced;
}

function keepUsersApart(holder: UserHolder): void {
  let latest = holder.user;
  const checkedScope = (): object | undefined => {
    const scope = messageOn(holder)?.request.scope;
    return scope && users.has(scope) ? scope : undefined;
  };
  derived.delete(holder);
  Object.defineProperty(holder, 'user', {
    configurable: true,
    enumerable: true,
    get(): WireUser | undefined {
      const scope = checkedScope();
      return scope ? users.get(scope) : latest;
    },
    set(user: WireUser | undefined) {
      const scope = checkedScope();
      latest = user;
      if (scope) users.set(scope, user);
      else derived.delete(holder);
    },
  });
}
