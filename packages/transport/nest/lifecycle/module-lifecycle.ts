// No lifecycle hook is sure to run after the last `onApplicationBootstrap`, or before the first
// `onModuleDestroy`, and a module is never given its app. So `WireModule` is told of both by patches.
import type { ModulesContainer } from '@nestjs/core';
import { providerIn } from '../metadata.js';
import type { Around } from '../patch.js';
import { awaitEmittedEvents } from './shutdown-events.js';

/** The injection token of the provider behind `WireModule.forRoot`, in any copy of the package. */
export const WIRE_ROOT: unique symbol = Symbol.for('nestwire.root');

export interface ModuleLifecycle {
  /** Every `onApplicationBootstrap` of the app has ended. `canListen` is false for a REPL or a script. */
  onBootstrapped(canListen: boolean): void;
  /** Ends all that uses the app's providers. It may be called again, and does not reject. */
  stop(): Promise<void>;
}

/** The private member of a `NestApplicationContext`. */
interface Application {
  readonly container?: { getModules(): ModulesContainer };
}

export const reportBootstrap: Around<unknown[], Promise<unknown>> = async (app, args, step) => {
  const result = await step.apply(app, args);
  lifecycleOf(app)?.onBootstrapped('listen' in app);
  return result;
};

/** Around each step of a shutdown. Only the first finds anything to stop. */
export const runShutdownStep: Around<unknown[], Promise<unknown>> = async (
  app,
  args,
  step,
  name,
) => {
  const lifecycle = lifecycleOf(app);
  if (lifecycle) await lifecycle.stop();
  return awaitEmittedEvents(app, args, step, name);
};

function lifecycleOf({ container }: Application): ModuleLifecycle | undefined {
  return providerIn<ModuleLifecycle>(container?.getModules(), WIRE_ROOT);
}
