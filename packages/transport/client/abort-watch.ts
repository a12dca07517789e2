type Watcher = () => void;

const watchers = new WeakMap<AbortSignal, Set<Watcher>>();

/**
 * Calls `watcher` on abort, and returns what undoes that. Any number of calls share one listener:
 * Node warns of a leak past ten, and takes longer for each that is added.
 */
export function watchAbort(signal: AbortSignal, watcher: Watcher): () => void {
  const group = watchers.get(signal) ?? new Set();
  if (group.size === 0) {
    watchers.set(signal, group);
    signal.addEventListener('abort', notify);
  }
  group.add(watcher);
  return () => {
    if (group.delete(watcher) && group.size === 0) signal.removeEventListener('abort', notify);
  };
}

function notify(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher();
}
