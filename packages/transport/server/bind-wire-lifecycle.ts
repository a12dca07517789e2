import type { INestApplicationContext } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { AWAIT_APPLICATION, type WireServer } from './wire-server.js';

type Step = (this: object) => Promise<void>;

/**
 * Fits an application's `WireServer`s into its lifecycle, which Nest does not do for any transport:
 * they drain before the first `onModuleDestroy`, on a signal and in hybrid apps too, and they enter
 * the registry only after `onApplicationBootstrap`. Call it once, before the app starts.
 */
export function bindWireLifecycle(app: INestApplicationContext): void {
  const { isInitialized } = app as { isInitialized?: boolean };
  const bootstrapped = new Promise<void>((resolve) => {
    if (isInitialized) resolve();
    wrapStep(app, 'callBootstrapHook', (step) => step().then(resolve));
  });

  const servers: WireServer[] = [];
  app
    .get(ModulesContainer)
    .getRpcTargetRegistry<Partial<WireServer>>()
    .subscribe((server) => {
      if (!server[AWAIT_APPLICATION]) return;
      server[AWAIT_APPLICATION](bootstrapped);
      servers.push(server as WireServer);
    });

  wrapStep(app, 'callDestroyHook', async (step) => {
    await Promise.all(servers.map((server) => server.close()));
    await step();
  });
}

/** Nest has no hook at these two points, so its own step is wrapped, on this application alone. */
function wrapStep(
  app: object,
  name: string,
  wrapper: (step: () => Promise<void>) => Promise<void>,
): void {
  // The application is a Proxy that swallows assignments and wraps the methods that it returns.
  const step = (Object.getPrototypeOf(app) as Partial<Record<string, Step>>)[name];
  if (!step) throw new TypeError('bindWireLifecycle needs an application from Nest 11 or 12.');
  Object.defineProperty(app, name, {
    configurable: true,
    value(this: object): Promise<void> {
      return wrapper(() => step.call(this));
    },
  });
}
