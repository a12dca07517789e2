import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide, settleWithin } from '../../../core/index.js';
import type { Around } from '../patch.js';

/** How long closing waits for events that no provider has taken yet. */
const EVENT_FLUSH_MS = 10_000;

/** Each is removed when it settles, and none rejects. */
type PendingEvents = Set<Promise<unknown>>;

/** For each step of a shutdown that is under way, the events that have been emitted during it. */
const steps = processWide('shutdown-steps', () => new Set<PendingEvents>());
/** The events of the step whose hook began the work that is running now. */
const ownStep = processWide('own-shutdown-step', () => new AsyncLocalStorage<PendingEvents>());
/** The events of each client that has some pending. A client is listed for just that long. */
export const busyClients = processWide('busy-clients', () => new Set<PendingEvents>());

/**
 * An `onApplicationShutdown` hook calls `client.emit('stopped', id)`, and does not await it. After a
 * signal, Nest kills the process as soon as the last hook returns, and the event would be lost. So each
 * step of a shutdown ends only when the events that were emitted during it have been taken.
 *
 * Of those that are emitted while it waits, it takes on only what its own hooks began. An app that still
 * serves HTTP may never be without a pending event, and each step would last for the whole limit.
 */
export const awaitEmittedEvents: Around<unknown[], Promise<unknown>> = async (
  app,
  args,
  step,
  name,
) => {
  const events: PendingEvents = new Set();
  steps.add(events);
  try {
    return await ownStep.run(events, () => step.apply(app, args));
  } finally {
    steps.delete(events);
    const [signal] = args;
    if (signal && name === 'callShutdownHook') takeOnAllPending(events);
    if (events.size > 0) await flushEvents(events);
  }
};

/** Makes any step of a shutdown that is under way wait for an event. `settled` must not reject. */
export function delayShutdownFor(settled: Promise<unknown>): void {
  for (const events of steps) keepUntilSettled(events, settled);
  const own = ownStep.getStore();
  if (own) keepUntilSettled(own, settled);
}

/** Resolves when no event is left, counting those that are added meanwhile, or when the time is up. */
export async function flushEvents(events: PendingEvents): Promise<void> {
  let isTimeUp = false;
  const drain = async (): Promise<void> => {
    while (!isTimeUp && events.size > 0) {
      await Promise.all(events);
      // A job that awaited one event emits its next some microtasks later. A tick comes after all of those.
      await new Promise((resolve) => process.nextTick(resolve));
    }
  };
  await settleWithin(drain(), EVENT_FLUSH_MS);
  isTimeUp = true;
}

/**
 * The process is about to be killed. A handler may have emitted during the drain, on a client that the app
 * has made itself, and whose `close` it does not call or await. Nothing else waits for that event.
 */
function takeOnAllPending(events: PendingEvents): void {
  for (const pending of busyClients)
    for (const settled of pending) keepUntilSettled(events, settled);
}

function keepUntilSettled(events: PendingEvents, settled: Promise<unknown>): void {
  events.add(settled);
  void settled.then(() => events.delete(settled));
}
