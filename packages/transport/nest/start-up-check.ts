// Finds the patches that another library has undone. A library that wraps a patched method, and calls
// what it found there, does no harm. One that kept Nest's own function when it was loaded, and calls
// that, skips the patch. The two look alike, so the check makes a dummy call and sees if it arrives.
import type { LoggerService } from '@nestjs/common';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { processWide } from '../../core/index.js';
import type { Pipeline } from './handler-binding.js';
import {
  type DummyCall,
  type MethodKey,
  nameOfPatch,
  PATCH_IDS,
  PATCHES,
  type PatchId,
} from './patch-table.js';
import { patchOn, targetOf } from './patch.js';

const SECOND_COPY =
  'The app is run by another copy of Nest than the one that nestwire imports. Run "npm ls @nestjs/core @nestjs/microservices", and dedupe them, or keep Nest out of your bundle.';

const replaced = (name: string): string =>
  `Another library has replaced Nest's ${name}, and does not call nestwire's patch on it. Set that library up before the first WireServer, WireClient or WireAuthModule is made.`;

/** The functions that have been found in place of a patch. An app with ten clients is warned of each once. */
const examined = processWide('examined-wrappers', () => new WeakSet<object>());

/** Logs a warning for each patch that has been installed and then lost, except those that the caller checks itself. */
export async function warnOfLostPatches(
  logger: Pick<LoggerService, 'warn'>,
  except: readonly PatchId[] = [],
): Promise<void> {
  for (const id of PATCH_IDS) {
    const target = targetOf(id);
    if (!target || except.includes(id)) continue;
    for (const key of PATCHES[id].methods) {
      if (!isCovered(target, key)) continue;
      const wrapper = Object(Reflect.get(target, key)) as object;
      if (examined.has(wrapper)) continue;
      examined.add(wrapper);
      if (await isLost(id, key))
        logger.warn(`${replaced(nameOfPatch(id, key))} Until then, ${PATCHES[id].ifLost}.`);
    }
  }
}

/** Says why the interceptor hook would not see a pipeline's handlers run, if it would not. */
export async function checkHook(
  pipeline: Pipeline = new InterceptorsConsumer(),
): Promise<string | undefined> {
  if (pipeline instanceof InterceptorsConsumer)
    return (await isLost('intercept', 'intercept', pipeline))
      ? replaced(nameOfPatch('intercept'))
      : undefined;
  // The handlers were bound without passing the patch that watches for that, which has two causes.
  return (await isLost('handlerBinding', 'registerPatternHandlers'))
    ? replaced(nameOfPatch('handlerBinding'))
    : SECOND_COPY;
}

/** Whether a method has been patched, but calling it on `subject` now enters some other function. */
function isCovered(target: object, key: MethodKey, subject: object = target): boolean {
  const installed = patchOn(target, key);
  return installed !== undefined && Reflect.get(subject, key) !== installed.method;
}

/** `instance` is the app's own object, where there is one: a library may have replaced the method on that alone. */
async function isLost(id: PatchId, key: MethodKey, instance?: object): Promise<boolean> {
  const target = targetOf(id)!;
  const subject = instance ?? target;
  if (!isCovered(target, key, subject)) return false;
  const installed = patchOn(target, key)!;
  const call: DummyCall = (args, fields = {}) => {
    // A static method is called on its class. For any other there is only a prototype, so it gets a stand-in.
    const isReal = instance !== undefined || typeof target === 'function';
    const self: unknown = isReal
      ? subject
      : Object.create(target, Object.getOwnPropertyDescriptors(fields));
    return Reflect.apply(Reflect.get(subject, key) as () => unknown, self, args);
  };
  for (const exercise of PATCHES[id].exercises ?? []) {
    const callsBefore = installed.calls;
    try {
      await exercise(call);
    } catch {
      // The wrapper expected a real call, with a real context, so this has shown nothing.
      continue;
    }
    if (installed.calls === callsBefore) return true;
  }
  return false;
}
