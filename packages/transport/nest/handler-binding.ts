import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import type { MessageHandler } from '@nestjs/microservices';
import { ListenersController } from '@nestjs/microservices/listeners-controller.js';
import { processWide } from '../../core/index.js';
import { patch } from './patch.js';

type Controller = Parameters<ListenersController['registerPatternHandlers']>[0];

/** What runs a handler's interceptors, or `'foreign'` if that belongs to another copy of Nest. */
export type Pipeline = InterceptorsConsumer | 'foreign';

/** Set while Nest is adding a controller's handlers. */
const binding = processWide<{
  consumer?: InterceptorsConsumer;
  controller?: Controller;
  hasHooks?: boolean;
  /** Gives the controller's method for the next handler. */
  nextMethod?: () => BoundMethod | undefined;
}>('binding', () => ({}));

export interface BoundMethod {
  readonly type: Type;
  readonly method: () => unknown;
  readonly modules: ModulesContainer;
}

/** The private members of a `ListenersController`. */
interface Binder {
  readonly contextCreator: {
    interceptorsConsumer: InterceptorsConsumer;
    applicationConfig?: { getGlobalPreRequestHooks?(): unknown[] };
  };
  readonly container: { getModules(): ModulesContainer };
  readonly metadataExplorer: {
    explore(
      instance: object,
    ): { patterns: unknown[]; transport: unknown; targetCallback: () => unknown }[];
  };
}

type Transport = { readonly transportId?: unknown };

/** The method by which a `WireServer`, of any copy of the package, is told when its app is ready. */
export const AWAIT_APPLICATION: unique symbol = Symbol.for('nestwire.await-application');

const foreignListeners = processWide(
  'foreign-bindings',
  () => new WeakMap<object, (transport: Transport) => void>(),
);

/** Calls `listener` when Nest gives a controller's handlers to a transport that is not nestwire. */
export function onForeignBinding(
  controller: object,
  listener: (transport: Transport) => void,
): void {
  watchHandlerBinding();
  foreignListeners.set(controller, listener);
}

/** Nest shows a transport nothing of the app, except in passing as it binds the handlers. */
export function watchHandlerBinding(): void {
  const { prototype } = ListenersController;
  patch<[Controller, Transport], void>(
    prototype,
    'registerPatternHandlers',
    (self, args, register) => {
      binding.consumer = (self as Binder).contextCreator.interceptorsConsumer;
      const [controller, transport] = args;
      binding.controller = controller;
      binding.hasHooks = Boolean(
        (self as Binder).contextCreator.applicationConfig?.getGlobalPreRequestHooks?.().length,
      );
      let methods: BoundMethod[] | undefined;
      binding.nextMethod = () =>
        (methods ??= methodsOf(self as Binder, controller, transport)).shift();
      if (!(AWAIT_APPLICATION in transport)) foreignListeners.get(controller)?.(transport);
      try {
        register.apply(self, args);
      } finally {
        binding.consumer = binding.controller = binding.nextMethod = undefined;
      }
    },
  );
}

/** One for each handler, in the order in which Nest adds them. */
function methodsOf(
  binder: Binder,
  { instance }: Controller,
  { transportId }: Transport,
): BoundMethod[] {
  const [type, modules] = [instance.constructor as Type, binder.container.getModules()];
  return binder.metadataExplorer
    .explore(instance)
    .filter(
      ({ transport }) => [transport, transportId].includes(undefined) || transport === transportId,
    )
    .flatMap(({ patterns, targetCallback: method }) =>
      patterns.map(() => ({ type, method, modules })),
    );
}

/** The method of the handler that is being added. Call it for every handler of a controller, or for none. */
export function takeBoundMethod(): BoundMethod | undefined {
  return binding.nextMethod?.();
}

/** For the handler that is being added. Undefined if that is done by hand, and so has no pipeline. */
export function pipelineOfBound(): Pipeline | undefined {
  // Another copy's `ListenersController` shows nowhere but on the stack.
  return (
    binding.consumer ??
    (new Error().stack?.includes('registerPatternHandlers') ? 'foreign' : undefined)
  );
}

export function hasPreRequestHooks(): boolean {
  return binding.controller !== undefined && binding.hasHooks === true;
}

/** `Class.method`, for a method of the controller that is being bound. */
export function nameOfBound(methodKey: string | symbol): string | undefined {
  const { metatype, instance } = binding.controller ?? {};
  const method = (instance as Record<PropertyKey, CallableFunction> | undefined)?.[methodKey];
  return method && `${metatype?.name}.${method.name}`;
}

/**
 * Each handler of an event calls the next, and joins its result to its own. Before Nest 12 one that
 * fails unsubscribes the rest. So `take` may take a later handler's result away, by returning true.
 */
export function detachable(
  handler: MessageHandler,
  take: (context: unknown, result: unknown) => boolean,
): MessageHandler {
  const link = (...args: Parameters<MessageHandler>): unknown => {
    const result = handler(...args);
    return take(args.at(-1), result) ? undefined : result;
  };
  return Object.defineProperty(link, 'next', {
    get: () => handler.next,
    set(next: MessageHandler) {
      handler.next = next;
    },
  }) as MessageHandler;
}
