import { markOf, sharedWithPatches } from './generation.js';
import { type MethodKey, PATCHES, type PatchId } from './patch-table.js';

export type Original<Args extends unknown[], Result> = (this: unknown, ...args: Args) => Result;

/** Runs in place of a method. It gets the method's `this` and arguments, the function that it has replaced, and its name. */
export type Around<Args extends unknown[], Result> = (
  self: object,
  args: Args,
  original: Original<Args, Result>,
  key: MethodKey,
) => Result;

/** Kept on the patched object itself, where every copy of this release finds it. */
interface Installed {
  readonly method: unknown;
  /** How many calls have reached the patch, which is how a check sees that it still runs. */
  calls: number;
}

/** The patched objects that the table cannot name. They are held weakly, as an app that has closed may be one. */
const foundTargets = sharedWithPatches(
  'found-targets',
  () => new Map<PatchId, WeakRef<object>[]>(),
);

/** The objects that a row's patch may be on. */
export function targetsOf(id: PatchId): object[] {
  const { target } = PATCHES[id];
  if (target) return [target];
  const found = foundTargets.get(id) ?? [];
  return found.map((each) => each.deref()).filter((each) => each !== undefined);
}

/** The patch that any copy of this release has put on a method. */
export function patchOn(target: object, key: MethodKey): Installed | undefined {
  return Object.getOwnPropertyDescriptor(target, markOf(key))?.value as Installed | undefined;
}

/**
 * Puts `around` in front of the methods that a row of the table names. A method that has a patch
 * already keeps it, so the ESM and CommonJS copies of the package do not both act on one call.
 * One that the target lacks, as on an older Nest or an app's own adapter, is skipped unless `methods` names it.
 *
 * @example
 * ```text
 * patch('appDestroy', app, async (self, args, destroy) => {
 *   await server.close();
 *   await destroy.apply(self, args);
 * });
 * ```
 */
export function patch<Args extends unknown[], Result>(
  id: PatchId,
  target: object,
  around: Around<Args, Result>,
  methods: readonly MethodKey[] = PATCHES[id].methods.filter((key) => key in target),
): void {
  if (!targetsOf(id).includes(target)) noteTarget(id, target);
  patchUnchecked(id, target, around, methods);
}

/**
 * As `patch`, but the start-up check is not told of the target. It is for an object that may be made for
 * each call, since a list of those would grow, and be searched, with every call.
 */
export function patchUnchecked<Args extends unknown[], Result>(
  id: PatchId,
  target: object,
  around: Around<Args, Result>,
  methods: readonly MethodKey[] = PATCHES[id].methods,
): void {
  for (const key of methods) if (!patchOn(target, key)) wrap(target, key, around);
}

function noteTarget(id: PatchId, target: object): void {
  const found = foundTargets.get(id) ?? [];
  const alive = found.filter((each) => each.deref() !== undefined);
  foundTargets.set(id, [...alive, new WeakRef(target)]);
}

function wrap<Args extends unknown[], Result>(
  target: object,
  key: MethodKey,
  around: Around<Args, Result>,
): void {
  // A Nest application is a Proxy that intercepts plain reads and assignments, so this uses descriptors.
  const own: unknown = Object.getOwnPropertyDescriptor(target, key)?.value;
  const parent = Object.getPrototypeOf(target) as object;
  const installed: Installed = { method: patched, calls: 0 };
  function patched(this: object, ...args: Args): Result {
    installed.calls++;
    // An inherited method is looked up each time. Otherwise a patch on one HTTP adapter would hide
    // the wrapper that another library later puts on the adapter's class.
    const original: unknown = own ?? Reflect.get(parent, key);
    return around(this, args, original as Original<Args, Result>, key);
  }
  Object.defineProperties(target, {
    [markOf(key)]: { value: installed },
    [key]: { value: patched, configurable: true, writable: true },
  });
}
