import { BadRequestException } from '@nestjs/common';
import { isAsyncIterable, type Resolver, runWithin } from '../../transport/index.js';
import { Credential } from '../contexts/credential.js';
import { servedFields } from '../contexts/forwarding.js';
import { ofOperation } from '../contexts/request-kinds.js';
import { ServedMessage } from '../contexts/served-message.js';
import { graphqlContextOf } from '../contexts/token-sources.js';
import type { Authenticator } from '../guard/authenticator.js';

type Step = IteratorResult<unknown>;
const DONE: Step = { done: true, value: undefined };

/** The contexts of the operations whose subscription has been admitted. */
const subscribed = new WeakSet<object>();

/**
 * The last event of a subscription whose token has lapsed. `resolveEvent` turns it into an error
 * for that one subscription. If the iterator threw the error itself, some servers would close the
 * whole socket.
 */
class Lapse {
  constructor(readonly error: Error) {}
}

/** Runs a subscription's method, its generator and its filter on behalf of the subscriber. */
export function subscribeFor(authenticator: Authenticator, subscribe: Resolver): Resolver {
  return async (...args) => {
    const request = ofOperation(args);
    const credential = Credential.of(request, authenticator);
    const served = new ServedMessage(request, credential, graphqlContextOf(args));
    servedFields.set(args[3] as object, served);
    let source: unknown;
    try {
      source = await runWithin(served, () => subscribe(...args));
    } finally {
      if (!isAsyncIterable(source)) served.end();
    }
    if (!isAsyncIterable(source)) return source;
    subscribed.add(args[2] as object);
    return new Events(source[Symbol.asyncIterator](), served, (end) =>
      credential.watch((refusal) => end(new Lapse(request.refuse(refusal)))),
    );
  };
}

/** Wraps the function that turns each of a subscription's events into its result. */
export function resolveEvent(resolve: Resolver): Resolver {
  return (...args) => {
    if (args[0] instanceof Lapse) throw args[0].error;
    // A server may execute a subscription that is posted to it as a query, and so skip its guards.
    if (!subscribed.has(args[2] as object))
      throw new BadRequestException('A subscription must be sent over a socket.');
    return resolve(...args);
  };
}

/**
 * A subscription's events, each taken from the application's iterator in the subscriber's async
 * context.
 *
 * With `endStreamsAtExpiry`, the token may lapse while the source is quiet and the server waits in
 * `next`. That `next` is then answered with a `Lapse`, and the source is closed. If no `next` is
 * waiting, the `Lapse` is kept for the following one.
 */
class Events implements AsyncIterableIterator<unknown> {
  private readonly stopWatching: () => void;
  /** Settles the `next` that is waiting for the source, which may be quiet for ever. */
  private interrupt: ((step: Step) => void) | undefined;
  private lapse: Lapse | undefined;
  private isOver = false;

  constructor(
    private readonly source: AsyncIterator<unknown>,
    private readonly served: ServedMessage,
    watch: (end: (lapse: Lapse) => void) => () => void,
  ) {
    this.stopWatching = watch((lapse) => {
      if (this.interrupt) this.interrupt({ value: lapse });
      else this.lapse = lapse;
      this.return().catch(() => undefined);
    });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<Step> {
    const { lapse } = this;
    this.lapse = undefined;
    if (this.isOver) return lapse ? { value: lapse } : DONE;
    let step: Step | undefined;
    try {
      step = await new Promise<Step>((resolve, reject) => {
        this.interrupt = resolve;
        Promise.resolve(runWithin(this.served, () => this.source.next())).then(resolve, reject);
      });
      return step;
    } finally {
      this.interrupt = undefined;
      if (!step || step.done) this.end();
    }
  }

  async return(): Promise<Step> {
    if (this.isOver) return DONE;
    const returned = runWithin(this.served, () => this.source.return?.());
    this.end();
    await returned;
    return DONE;
  }

  private end(): void {
    this.isOver = true;
    this.stopWatching();
    this.served.end();
  }
}
