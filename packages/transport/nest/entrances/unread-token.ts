import type { AmbientCall } from '../../ambient-call.js';
import { isHttpRequest } from './http.js';

export const WITH_UNREAD_TOKEN: AmbientCall = {
  isFinished: false,
  isAbandoned: false,
  deadlineAt: Infinity,
  authorization: undefined,
  isTokenUnread: true,
};

/**
 * Stands for a request whose token nothing reads: another transport's message, or any request of an app
 * that lacks `WireAuthModule`. Undefined for a handler that is called from within the process, such as one
 * of `ExternalContextCreator`, which goes on for whatever request has called it.
 */
export function requestWithUnreadToken(
  type: string | undefined,
  args: unknown[],
): AmbientCall | undefined {
  const request = type === 'graphql' ? (args[2] as { req?: unknown } | undefined)?.req : args[0];
  const isFromOutside = type === 'rpc' || type === 'ws' || isHttpRequest(request);
  return isFromOutside ? WITH_UNREAD_TOKEN : undefined;
}
