import { UseGuards } from '@nestjs/common';
import type { CallResponse, WireContext } from 'nestwire';

/** A guard that is given the call's context, and lets the call in unless `check` returns false. */
export const Guarding = (check: (context: WireContext) => unknown) =>
  UseGuards({ canActivate: (execution) => check(execution.switchToRpc().getContext()) !== false });

/** A handler that sets the reply header `warehouse`, and then answers as `answer` does. */
export const fromNorth =
  (answer: (data: any, context: WireContext) => unknown = (data) => data) =>
  (data: unknown, context: WireContext) => {
    context.setReplyHeader('Warehouse', 'north');
    return answer(data, context);
  };

/** The option `onResponse`, and what it has been given. */
export function watchResponses() {
  const seen: { address: string; headers: Record<string, string>; isReplay: boolean }[] = [];
  function onResponse(response: CallResponse) {
    seen.push({ ...response, headers: Object.fromEntries(response.headers) });
  }
  return { seen, onResponse, headers: () => seen.map(({ headers }) => headers) };
}
