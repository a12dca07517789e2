import {
  Broadcast,
  type BroadcastListener,
  type ClientChannel,
  type Delivery,
} from '../../../core/index.js';
import { type Failure, quote, RequestFlag } from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import { serialized } from '../call-site.js';
import { OutgoingEvent } from './outgoing-event.js';

/** What became of a `broadcast`. At least one provider has taken it. */
export interface BroadcastResult {
  /** The providers that took the event, as `host:port`. */
  readonly taken: string[];
  /** The others. An error's `outcome` says whether that provider may have the event after all. */
  readonly failed: { readonly address: string; readonly error: WireError }[];
}

/** One `broadcast`. Its headers and its payload are made once, for all the providers. */
export class OutgoingBroadcast extends OutgoingEvent<BroadcastResult> implements BroadcastListener {
  override flags: number = RequestFlag.Broadcast;

  onDeliveries(deliveries: readonly Delivery[]): void {
    const result: BroadcastResult = { taken: [], failed: [] };
    for (const { address, failure } of deliveries) {
      if (failure) result.failed.push({ address, error: this.errorFor(failure, address) });
      else result.taken.push(address);
    }
    if (result.taken.length > 0) {
      this.runInAsyncScope(() => this.callbacks?.onAnswer(result.taken[0]));
      this.end(undefined);
      return this.resolve(result);
    }
    // No provider took it. If any may have it after all, that one's failure is reported, so that
    // the caller is not told 'not-run'.
    const { address, failure } =
      deliveries.find((each) => each.failure?.outcome !== 'not-run') ?? deliveries[0];
    this.onFailure(failure!, address);
  }

  onFailure(failure: Failure, address?: string): void {
    this.runInAsyncScope(() => this.callbacks?.onFailure(failure));
    this.end(failure);
    this.reject(serialized(this.site, this.errorFor(failure, address)));
  }

  onDropped(address: string): void {
    this.site.warnOfEvent(
      `${address} shut down before it ran the broadcast ${quote(this.pattern)}.`,
    );
  }

  /** A provider that is starting, or that the registry has missed, would never hear of it, whatever the others say. */
  protected askForConfirmation(): never {
    throw new TypeError(
      "A broadcast cannot have confirm: 'handled', since it reaches only the providers that the client knows. Give it confirm: 'taken', or use emit().",
    );
  }

  protected send(channel: ClientChannel, spentMs: number): void {
    const broadcast = new Broadcast(channel, this, this);
    this.stage = broadcast;
    broadcast.start(spentMs);
  }
}
