// Stands in for `Dialer` and `ClientConnection`, so that all above them can run on a virtual clock.
import { AlarmClock, now } from '../../packages/core/alarm-clock.js';
import type { Address } from '../../packages/core/discovery/address.js';
import type { Attempt } from '../../packages/core/calls/attempt.js';
import type { DialListener } from '../../packages/core/providers/dialer.js';
import { type Failure, replyFrame } from '../../packages/protocol/index.js';

/** What a provider does with an attempt. With no failure it answers, and with `Infinity` it never does. */
export interface Response {
  readonly afterMs: number;
  readonly failure?: Failure;
}

/** The providers' side. The provider at port 1 has the index 0. */
export const network = {
  clock: new AlarmClock(),
  respond: (_provider: number, _head: string): Response => ({ afterMs: 0 }),
};

class SimulatedConnection {
  readonly storeId = Buffer.alloc(16);
  framesHeard = 0;
  private lastId = 0;
  private readonly open = new Set<Attempt>();

  constructor(private readonly provider: number) {}

  get load() {
    return this.open.size;
  }

  start(attempt: Attempt) {
    attempt.id = ++this.lastId;
    this.open.add(attempt);
    const { afterMs, failure } = network.respond(this.provider, String(attempt.toFrame().head));
    const onAlarm = () => {
      this.framesHeard++;
      if (!this.open.delete(attempt)) return;
      if (failure) attempt.onFailure(failure);
      else attempt.onReply(replyFrame(attempt.id, 0, undefined, true));
    };
    network.clock.set({ alarmAt: Infinity, alarmIndex: -1, onAlarm }, now() + afterMs);
  }

  cancel(attempt: Attempt) {
    this.open.delete(attempt);
  }

  /** Only the handlers hang, so a probe always takes an ejected provider back. */
  async ping() {
    this.framesHeard++;
    return true;
  }

  abandon() {}
}

export class Dialer {
  constructor(
    private readonly address: Address,
    _settings: unknown,
    private readonly listener: DialListener,
  ) {}

  dial() {
    this.listener.onUp(new SimulatedConnection(this.address.port - 1) as never);
  }

  hurry() {}
  stop() {}
}
