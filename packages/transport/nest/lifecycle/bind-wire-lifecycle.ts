import type { INestApplicationContext } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { AWAIT_APPLICATION, type Microservice, transportOf } from '../handler-binding.js';
import { patch, patchOn } from '../patch.js';

/** A `WireServer`, of any copy of the package. */
interface BindableServer {
  [AWAIT_APPLICATION](ready: Promise<unknown>): void;
  close(): Promise<void>;
}

/**
 * Fits an application's `WireServer`s into its lifecycle, which Nest does not do for any transport:
 * they serve out their `shutdownDelayMs` and drain before the first `onModuleDestroy`, on a signal and
 * in hybrid apps too, and they enter the registry only after `onApplicationBootstrap`. Call it once,
 * before the app starts. An app that imports `WireModule.forRoot` has no need of it.
 *
 * @example
 * ```ts
 * const app = await NestFactory.createMicroservice(AppModule, {
 *   strategy: new WireServer({ port: 4000 }),
 * });
 * bindWireLifecycle(app);
 * app.enableShutdownHooks();
 * await app.listen();
 * ```
 */
export function bindWireLifecycle(app: INestApplicationContext): void {
  if (!('callBootstrapHook' in app && 'callDestroyHook' in app))
    throw new TypeError('bindWireLifecycle needs an application from Nest 10, 11 or 12.');
  const isBound = patchOn(app, 'callDestroyHook') !== undefined;
  if (isBound) return;
  const bootstrapped = new Promise<void>((resolve) => {
    if ((app as { isInitialized?: boolean }).isInitialized) resolve();
    patch('appBootstrap', app, async (self, args, bootstrap) => {
      await bootstrap.apply(self, args);
      resolve();
    });
  });

  const servers: BindableServer[] = [];
  watchTransports(app, (transport) => {
    if (!(AWAIT_APPLICATION in transport)) return;
    const server = transport as BindableServer;
    server[AWAIT_APPLICATION](bootstrapped);
    servers.push(server);
  });
  patch('appDestroy', app, async (self, args, destroy) => {
    await Promise.all(servers.map((server) => server.close()));
    await destroy.apply(self, args);
  });
}

/** Gives `onTransport` each transport strategy that the application has, or is given later. */
function watchTransports(
  app: INestApplicationContext,
  onTransport: (transport: object) => void,
): void {
  const modules = app.get(ModulesContainer);
  // The registry came with Nest 11.1.4.
  if (typeof modules.getRpcTargetRegistry === 'function') {
    modules.getRpcTargetRegistry<object>().subscribe(onTransport);
    return;
  }

  const visit = (microservice: object): object => {
    const transport = transportOf(microservice as Microservice);
    if (transport) onTransport(transport);
    return microservice;
  };
  // A hybrid app has a list of microservices. Any other app is one itself, or has no transport.
  const { microservices } = app as { microservices?: object[] };
  for (const microservice of microservices ?? [app]) visit(microservice);
  if (microservices)
    patch<unknown[], object>('appConnect', app, (self, args, connect) =>
      visit(connect.apply(self, args)),
    );
}
