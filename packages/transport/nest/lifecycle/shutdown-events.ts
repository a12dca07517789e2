import { processWide, settleWithin } from '../../../core/index.js';
import type { Around } from '../patch.js';

/** How long closing waits for events that no provider has taken yet. */
export const EVENT_FLUSH_MS = 10_000;

/** For each step of a shutdown that is under way, the events that have been emitted during it. */
const steps = processWide('shutdown-steps', () => new Set<Set<Promise<unknown>>>());

/**
 * An `onApplicationShutdown` hook calls `client.emit('stopped', id)`, and does not await it. After a
 * signal, Nest kills the process as soon as the last hook returns, and the event would be lost. So each
 * step of a shutdown ends only when the events that were emitted during it have been taken.
 */
export const awaitEmittedEvents: Around<unknown[], Promise<unknown>> = async (app, args, step) => {
  const events = new Set<Promise<unknown>>();
  steps.add(events);
  try {
    return await step.apply(app, args);
  } finally {
    steps.delete(events);
    if (events.size > 0) await settleWithin(Promise.all(events), EVENT_FLUSH_MS);
  }
};

/** Makes any step of a shutdown that is under way wait for an event. `settled` must not reject. */
export function delayShutdownFor(settled: Promise<unknown>): void {
  for (const events of steps) {
    events.add(settled);
    void settled.then(() => events.delete(settled));
  }
}
