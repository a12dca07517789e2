type Watcher = () => void;

const watchers = new WeakMap<AbortSignal, Set<Watcher>>();

/**
 * Calls `watcher` when the signal aborts, and returns a function that stops watching. All the calls
 * that share a signal share one listener, because Node warns of a leak past ten listeners, and each
 * one that is added takes longer than the last.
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
