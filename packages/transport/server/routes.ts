import { types } from 'node:util';
import type { MessageHandler } from '@nestjs/microservices';
import { type KeyedRoute, keyedRouteOf } from '../once/keyed-route.js';
import { REFLECTION_PATTERN } from '../pattern.js';
import { HandlerLimits } from '../pipeline/limits/handler-limit.js';
import { chainOf, hasMark } from '../pipeline/route.js';
import { Wildcards } from './wildcards.js';

const MAX_EXPECTED_REPLY_BYTES = 16 * 1024 * 1024;

/** A route, with what the server must know of it before a call reaches the pipeline. */
export interface ServerRoute extends KeyedRoute {
  /** Whether the payload is the list of a typed method's arguments. */
  readonly takesArguments: boolean;
  /** How large a reply to expect: the largest of late, which is halved with each later one. Undefined before the first. */
  replyBytes: number | undefined;
}

export function noteReplySize(route: ServerRoute, bytes: number): void {
  route.replyBytes = Math.max(
    Math.min(bytes, MAX_EXPECTED_REPLY_BYTES),
    (route.replyBytes ?? 0) >> 1,
  );
}

/** Finds the handler for a pattern, with its marks. There is one entry for each handler. */
export class Routes {
  private readonly routes = new WeakMap<MessageHandler, ServerRoute>();
  private readonly limits = new HandlerLimits();
  private wildcards: Record<'ofEvents' | 'ofRequests', Wildcards> | undefined;

  /** `findNormalized` is Nest's own look-up, which also reads an object pattern's JSON in any order. */
  constructor(
    private readonly handlers: ReadonlyMap<string, MessageHandler>,
    private readonly findNormalized: (pattern: string) => MessageHandler | null,
    private readonly hasWildcards: boolean,
    private readonly reflection: MessageHandler | undefined,
  ) {}

  find(pattern: string, kind: 'request' | 'event'): ServerRoute | undefined {
    const handler =
      this.handlers.get(pattern) ??
      this.findNormalized(pattern) ??
      (pattern === REFLECTION_PATTERN
        ? this.reflection
        : this.findByWildcard(pattern, kind === 'event'));
    if (!handler) return undefined;
    let route = this.routes.get(handler);
    if (!route) {
      const [declared] = [...this.handlers].find(([, each]) => each === handler) ?? [pattern];
      route = this.describe(handler, declared);
      this.routes.set(handler, route);
    }
    return route;
  }

  list(): ServerRoute[] {
    return Array.from(this.handlers, ([pattern, handler]) => this.describe(handler, pattern));
  }

  onHandlerAdded(): void {
    this.wildcards = undefined;
  }

  /** `@EventPattern('#')` must not answer a mistyped request. An event prefers it to `@MessagePattern('#')`. */
  private findByWildcard(pattern: string, isEvent: boolean): MessageHandler | undefined {
    if (!this.hasWildcards) return undefined;
    const wildcardsOf = (isForEvents: boolean): Wildcards =>
      new Wildcards(
        [...this.handlers].flatMap(([key, { isEventHandler = false }]) =>
          isEventHandler === isForEvents ? key : [],
        ),
      );
    this.wildcards ??= { ofEvents: wildcardsOf(true), ofRequests: wildcardsOf(false) };
    const { ofEvents, ofRequests } = this.wildcards;
    const declared = (isEvent ? ofEvents.match(pattern) : undefined) ?? ofRequests.match(pattern);
    return declared === undefined ? undefined : this.handlers.get(declared);
  }

  private describe(handler: MessageHandler, pattern: string): ServerRoute {
    return {
      ...keyedRouteOf(handler, pattern),
      limits: chainOf(handler).flatMap((link) => this.limits.of(link) ?? []),
      takesArguments: hasMark(handler, 'nestwire:arguments'),
      replyBytes: undefined,
    };
  }
}

/** A RegExp that is a pattern, or a field of one. Nest turns it into `{}`. */
export function regExpIn(pattern: unknown): RegExp | undefined {
  return [pattern, ...Object.values(pattern ?? {})].find(types.isRegExp);
}
