import { markHandler } from '../pipeline/route.js';

/**
 * Marks a handler that is harmless to run twice. No record is kept, and any provider runs a resend.
 *
 * @example
 * ```ts
 * @MessagePattern('time.now')
 * @Repeatable()
 * now() {
 *   return new Date();
 * }
 * ```
 */
export function Repeatable(): MethodDecorator {
  return (_target, _key, descriptor) =>
    markHandler(descriptor.value as object, 'nestwire:repeatable');
}
