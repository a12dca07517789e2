import { type Failure, notRun } from '../../../protocol/index.js';
import type { Endpoint } from '../../providers/endpoint.js';
import type { ClientChannel } from '../client-channel.js';
import type { EncodedCall, EventListener } from '../encoded-call.js';
import { EventCall } from './event-call.js';

/** Ends a `BroadcastCall` that is not needed. The caller never sees it. */
const REDUNDANT: Failure = notRun(
  'CANCELLED',
  'The provider was sent the broadcast at another of its addresses.',
);

/** `'wait'` if another call is carrying the broadcast to that server, and `'skip'` if one has. */
type Turn = 'send' | 'wait' | 'skip';

/** Which of one broadcast's calls carries it to each server, by the id in the server's handshake. */
export class Carriers {
  /** The servers that have the event, or may have. */
  private readonly reached = new Set<string>();
  private readonly carried = new Set<string>();
  private readonly serverIds = new Map<BroadcastCall, string>();
  private readonly waiting = new Set<BroadcastCall>();

  hasReached(serverId: string | undefined): boolean {
    return serverId !== undefined && this.reached.has(serverId);
  }

  /** A call asks before each attempt. An earlier one has been refused, and its provider may have restarted. */
  claim(call: BroadcastCall, serverId: string | undefined): Turn {
    this.giveBack(call);
    if (serverId === undefined) return 'send';
    if (this.reached.has(serverId)) return 'skip';
    if (this.carried.has(serverId)) {
      this.waiting.add(call);
      return 'wait';
    }
    this.carried.add(serverId);
    this.serverIds.set(call, serverId);
    return 'send';
  }

  onEnd(call: BroadcastCall, mayHaveArrived: boolean): void {
    const serverId = this.giveBack(call);
    if (serverId !== undefined && mayHaveArrived) this.reached.add(serverId);
    // One that must go on waiting adds itself again, so this goes over a copy.
    const waiting = [...this.waiting];
    this.waiting.clear();
    for (const each of waiting) each.release();
  }

  /** The broadcast is being aborted, so no call may be sent in place of another. */
  close(): void {
    this.waiting.clear();
  }

  private giveBack(call: BroadcastCall): string | undefined {
    const serverId = this.serverIds.get(call);
    this.serverIds.delete(call);
    if (serverId !== undefined) this.carried.delete(serverId);
    return serverId;
  }
}

/**
 * A broadcast's way to one address.
 *
 * Two addresses may lead to one provider, as with an A and an AAAA record. The first call that can be sent
 * then carries the event. The other waits, and is sent only if the first certainly has not arrived. Meanwhile
 * it holds back its address's later broadcasts, which would overtake this one.
 */
export class BroadcastCall extends EventCall {
  /** Whether it has ended unsent, since another call has carried the event to its provider. */
  isRedundant = false;
  /** The server that its address led to when the broadcast was made, if it was connected. */
  private readonly firstServerId: string | undefined;

  constructor(
    channel: ClientChannel,
    encoded: EncodedCall,
    listener: EventListener,
    target: Endpoint,
    private readonly carriers: Carriers,
  ) {
    super(channel, encoded, listener, target);
    this.firstServerId = target.connection?.serverId;
  }

  /**
   * Say the provider takes broadcasts at its other address, and restarts before this one has caught up. It
   * then has a new id, and would be sent those old broadcasts here, after newer ones there.
   */
  protected override route(chosen?: Endpoint): void {
    if (this.carriers.hasReached(this.firstServerId)) this.skip();
    else super.route(chosen);
  }

  protected override send(endpoint: Endpoint): void {
    const turn = this.carriers.claim(this, endpoint.connection!.serverId);
    if (turn === 'send') return super.send(endpoint);
    if (turn === 'skip') return this.skip();
    this.order!.holdBack(this.channel.clock.awakeNow());
    this.enter('held');
    this.setAlarm(Infinity);
  }

  private skip(): void {
    this.isRedundant = true;
    this.abort(REDUNDANT);
  }
}
