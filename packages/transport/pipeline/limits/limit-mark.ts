import type { MessageHandler } from '@nestjs/microservices';

/** The property by which the interceptor of `@MaxConcurrentCalls` is known, to any copy of the package. */
export const LIMIT: unique symbol = Symbol.for('nestwire.handler-limit');

/** What one use of `@MaxConcurrentCalls` says. It holds no count, since several providers may share a class. */
export interface LimitMark {
  readonly maxCalls: number;
  readonly methodKey: string | symbol;
}

export function limitMarkIn(extras: MessageHandler['extras']): LimitMark | undefined {
  return extras?.['nestwire:limit'] as LimitMark | undefined;
}

export function limitMarkOf(interceptor: object): LimitMark | undefined {
  return (interceptor as { [LIMIT]?: LimitMark })[LIMIT];
}
