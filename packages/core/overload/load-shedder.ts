import type { QueueEntry } from './call-queue.js';
import { QueueMonitor } from './queue-monitor.js';

/** A call that has been let in, in each queue that it is part of. */
export type Ticket = readonly { readonly monitor: QueueMonitor; readonly entry: QueueEntry }[];

/**
 * Decides, for one provider, whether a new call would miss its deadline behind those that are running.
 *
 * Calls are judged by flow. A flow is any object that stands for calls which do the same work, such as
 * one pattern's. A flow that is not held up is judged by its own queue alone, so a quick pattern is
 * served beside one that is overloaded.
 *
 * But say that 100 patterns share a database, and each has only a call or two in its queue. So a flow
 * that is held up is also judged by two shared queues. That of all calls shows an overload first. That
 * of the held-up flows shows it even if a quick pattern, such as a health check, overtakes all the rest.
 */
export class LoadShedder {
  private readonly flows = new WeakMap<object, QueueMonitor>();
  private readonly heldUp = new QueueMonitor();
  private readonly all = new QueueMonitor();

  refuses(time: number, flow: object, timeoutMs: number): boolean {
    const own = this.monitorOf(flow);
    if (own.refuses(time, timeoutMs, own)) return true;
    if (!own.isHeldUp(time, timeoutMs)) return false;
    return this.heldUp.refuses(time, timeoutMs, own) || this.all.refuses(time, timeoutMs, own);
  }

  /** The call counts until `finish` or `withdraw`, even if its caller leaves. */
  admit(time: number, flow: object, timeoutMs: number): Ticket {
    const own = this.monitorOf(flow);
    const monitors = own.isHeldUp(time, timeoutMs) ? [own, this.heldUp, this.all] : [own, this.all];
    return monitors.map((monitor) => ({ monitor, entry: monitor.add(time, timeoutMs) }));
  }

  /** The handler has given its result, its first value, or an error. */
  finish(ticket: Ticket, time: number, hasSucceeded: boolean): void {
    for (const { monitor, entry } of ticket) monitor.finish(entry, time, hasSucceeded);
  }

  /** The call has ended without showing how fast its handler is, as a replay or a cancelled call does. */
  withdraw(ticket: Ticket, time: number): void {
    for (const { monitor, entry } of ticket) monitor.withdraw(entry, time);
  }

  private monitorOf(flow: object): QueueMonitor {
    let monitor = this.flows.get(flow);
    if (!monitor) {
      monitor = new QueueMonitor();
      this.flows.set(flow, monitor);
    }
    return monitor;
  }
}
