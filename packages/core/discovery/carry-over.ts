import { formatAddress } from './address.js';
import { now } from '../alarm-clock.js';
import { MAX_INSTANCES, type ServiceInstance } from './registry.js';

/**
 * After a registry has lost its data, providers return to it one by one. Until all have had time to,
 * the list from before the loss stands too, or the first one back would get every call.
 */
export class CarryOver {
  private lastListed: readonly ServiceInstance[] = [];
  /**
   * By address. Each has its own end time. With a shared one, a registry that lost its data again
   * and again would keep a dead provider listed for ever.
   */
  private readonly carried = new Map<string, { instance: ServiceInstance; endsAt: number }>();
  private endsAt = 0;

  constructor(private readonly periodMs: number) {}

  get isActive(): boolean {
    return now() < this.endsAt;
  }

  start(): void {
    const endsAt = now() + this.periodMs;
    this.endsAt = endsAt;
    for (const instance of this.lastListed)
      this.carried.set(formatAddress(instance), { instance, endsAt });
  }

  /** The list to act on, given the one that the registry has now. */
  apply(listed: readonly ServiceInstance[]): readonly ServiceInstance[] {
    this.lastListed = listed;
    if (this.carried.size === 0) return listed;
    const addresses = new Set(listed.map(formatAddress));
    const all = [...listed];
    for (const [address, { instance, endsAt }] of this.carried) {
      if (now() >= endsAt) this.carried.delete(address);
      else if (!addresses.has(address)) all.push(instance);
    }
    return all.slice(0, MAX_INSTANCES);
  }
}
