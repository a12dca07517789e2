import { ModulesContainer } from '@nestjs/core';
import type { CustomTransportStrategy } from '@nestjs/microservices';
import { WIRE_ROOT } from '../nest/lifecycle/module-lifecycle.js';
import { modulesWith, providerIn } from '../nest/metadata.js';
import { WireServer } from '../server/wire-server.js';
import type { WireRoot } from './wire-root.js';

const NO_MODULE =
  'wireServerOptions() needs WireModule.forRoot({ server }) or forRootAsync among the imports of the app.';

const OLD_NEST =
  'wireServerOptions() needs Nest 11.1.2 or later, since earlier releases cannot take a server from a module. In a hybrid app, write app.connectMicroservice({ strategy: app.get(WireServer) }). Otherwise leave "server" out of WireModule, and write NestFactory.createMicroservice(AppModule, { strategy: new WireServer(options) }). The rest of the module works either way.';

/**
 * Nest 10 ignores `useFactory`, and Nest 11 before 11.1.2 ignores a `strategy` that it returns. Both
 * would start a stock TCP server on port 3000 without a word. They take this one, which later releases ignore.
 */
const REFUSING_STRATEGY = {
  addHandler: (): void => undefined,
  listen: (callback: (error: Error) => void): void => callback(new Error(OLD_NEST)),
  close: (): void => undefined,
};

/**
 * Hands the `server` of `WireModule.forRoot` to `createMicroservice` or `connectMicroservice`. If that
 * option was left out, the server has the default options. Spread the result to add Nest's own options.
 *
 * @example
 * ```ts
 * const app = await NestFactory.createMicroservice(AppModule, wireServerOptions());
 * await app.listen();
 * ```
 */
export function wireServerOptions(): {
  inject: (typeof ModulesContainer)[];
  // oxlint-disable-next-line typescript/no-explicit-any -- as in Nest's `AsyncMicroserviceOptions`, which Nest 10 lacks
  useFactory: (...dependencies: any[]) => { strategy: CustomTransportStrategy };
} {
  const options = { inject: [ModulesContainer], useFactory, strategy: REFUSING_STRATEGY };
  return options;
}

function useFactory(modules: ModulesContainer): { strategy: WireServer } {
  if (modulesWith(modules, WIRE_ROOT).length === 0) throw new Error(NO_MODULE);
  // In preview mode Nest makes no providers, so there is no root.
  const root = providerIn<WireRoot>(modules, WIRE_ROOT);
  return { strategy: root?.server ?? new WireServer() };
}
