import { type Linked, LinkedList } from '../linked-list.js';
import type { StockRequest } from './nest-tcp-packet.js';

const MAX_MESSAGES = 1000;
/** The last message may take it past this. It is twice the default size of the largest. */
const MAX_BYTES = 32 * 1024 * 1024;
/** Calls wait for a message that may be an event only during its first so many milliseconds. */
const CALLS_WAIT_MS = 50;
/** A message that hangs would hold up every later event for ever, so it then counts as unreadable. */
const GIVE_UP_MS = 30_000;

interface Entry extends Linked<Entry> {
  readonly bytes: number;
  /** Undefined while the deserializer has the message. */
  result: StockRequest | undefined;
  /** Which later messages must wait until there is a result. */
  holdsUp: 'all' | 'events' | 'none';
  /** Undefined once the deserializer's answer is no longer awaited. */
  timer: NodeJS.Timeout | undefined;
}

/**
 * One connection's messages, while an async deserializer works on them side by side. It says which may
 * start. Events keep their order. A call starts when it is ready, as on Nest's own server, except that it
 * gives an earlier event a moment, so that `emit('set')` and then `send('get')` usually keep theirs too.
 *
 * In a foreign format, only the deserializer can tell an event from a call. So until it has, a message is
 * taken for an event, unless it looks like a call from Nest's own client.
 */
export class DeserializerQueue {
  size = 0;
  bytes = 0;
  private readonly entries = new LinkedList<Entry>();
  /** So that a burst is not searched once for each message that is added. */
  private readyCount = 0;
  private isPaused = false;

  /** `onChange` is called when `take` may have something new to give, or there is room again. */
  constructor(private readonly onChange: () => void) {}

  get isFull(): boolean {
    return this.size >= MAX_MESSAGES || this.bytes >= MAX_BYTES;
  }

  add(
    pending: Promise<StockRequest>,
    bytes: number,
    mayBeEvent: boolean,
    onError: (error: unknown) => void,
  ): void {
    const entry: Entry = {
      previous: undefined,
      next: undefined,
      bytes,
      result: undefined,
      holdsUp: mayBeEvent ? 'all' : 'none',
      timer: undefined,
    };
    const fail = (error: unknown): void => {
      if (!stopWaiting(entry)) return;
      this.remove(entry);
      onError(error);
      this.onChange();
    };
    const succeed = (result: StockRequest): void => {
      if (!stopWaiting(entry)) return;
      entry.result = result;
      this.readyCount++;
      this.onChange();
    };
    const giveUp = (): void => fail(new Error(`the deserializer took over ${GIVE_UP_MS} ms`));
    const letCallsPass = (): void => {
      entry.timer = setTimeout(giveUp, GIVE_UP_MS - CALLS_WAIT_MS).unref();
      if (mayBeEvent) entry.holdsUp = 'events';
      this.onChange();
    };
    entry.timer = setTimeout(letCallsPass, CALLS_WAIT_MS).unref();
    this.entries.add(entry);
    this.size++;
    this.bytes += bytes;
    pending.then(succeed, fail);
  }

  /** The oldest request that may start now. */
  take(): StockRequest | undefined {
    if (this.readyCount === 0 || this.isPaused) return undefined;
    let mayEventStart = true;
    for (let entry = this.entries.first; entry; entry = entry.next) {
      const { result, holdsUp } = entry;
      if (!result) {
        if (holdsUp === 'all') return undefined;
        if (holdsUp === 'events') mayEventStart = false;
      } else if (mayEventStart || result.stockId !== undefined) {
        this.remove(entry);
        if (this.readyCount > 0) this.pause();
        return result;
      }
    }
    return undefined;
  }

  /** Whatever the deserializer still gives is ignored. */
  clear(): void {
    while (this.entries.first) {
      stopWaiting(this.entries.first);
      this.remove(this.entries.first);
    }
  }

  /**
   * Of the messages that were held up together, each goes as far as it can without I/O before the next
   * starts. So an event is through its guards and pipes ahead of the call behind it. Waiting for a whole
   * turn of the event loop would leave a connection to a busy provider a few hundred messages a second.
   */
  private pause(): void {
    const resume = (): void => {
      this.isPaused = false;
      this.onChange();
    };
    this.isPaused = true;
    // A tick that a microtask asks for runs once no microtask is left.
    queueMicrotask(() => process.nextTick(resume));
  }

  private remove(entry: Entry): void {
    this.entries.remove(entry);
    this.size--;
    this.bytes -= entry.bytes;
    if (entry.result) this.readyCount--;
  }
}

/** Returns false if the entry's wait was over already. */
function stopWaiting(entry: Entry): boolean {
  if (!entry.timer) return false;
  clearTimeout(entry.timer);
  entry.timer = undefined;
  return true;
}
