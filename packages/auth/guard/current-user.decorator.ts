import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { guardedRequestOf } from '../contexts/request-kinds.js';
import { accessOf } from './access-rules.js';

/**
 * Gives the signed-in user, or with a name one of its claims. It gives undefined in a `@Public()`
 * handler, and for a guest under `@OptionalAuth()`.
 *
 * @example
 * ```ts
 * @MessagePattern('order.create')
 * create(@Payload() order: NewOrder, @CurrentUser() user: WireUser) {
 *   return { sku: order.sku, owner: user.sub };
 * }
 *
 * @Get('me')
 * me(@CurrentUser('sub') sub: string) {
 *   return { sub };
 * }
 * ```
 */
export const CurrentUser: (claim?: string) => ParameterDecorator = createParamDecorator(
  (claim: string | undefined, execution: ExecutionContext): unknown => {
    const request = guardedRequestOf(execution);
    // A socket keeps the user that an earlier message set. A public handler checks no token, so
    // that user may have signed out since, and is not given.
    const isUnchecked =
      request?.isHolderShared && accessOf(execution.getClass(), execution.getHandler()).isPublic;
    const user = isUnchecked ? undefined : request?.holder.user;
    return claim === undefined ? user : user?.[claim];
  },
);
