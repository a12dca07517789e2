import { onTestFinished } from 'vitest';
import { gate, until } from './waiting.js';

/** A handler whose every run lasts until the test ends it. A run is known by its payload, and returns it. */
export function heldWork() {
  const started: unknown[] = [];
  const running = new Set<{ data: unknown; end: () => void }>();
  let isOpen = false;
  const work = {
    started,
    /** The most runs that there have been at once. */
    most: 0,
    handler: async (data: unknown) => {
      const { open, opened } = gate();
      const run = { data, end: open };
      started.push(data);
      running.add(run);
      work.most = Math.max(work.most, running.size);
      await (isOpen ? undefined : opened);
      running.delete(run);
      return data;
    },
    whenStarted: (data: unknown) => until(() => started.includes(data)),
    end(data: unknown) {
      for (const run of running) if (run.data === data) run.end();
    },
    /** Ends every run, and later ones at once. */
    endAll() {
      isOpen = true;
      for (const run of running) run.end();
    },
  };
  onTestFinished(() => work.endAll());
  return work;
}
