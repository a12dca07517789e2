import { formatAddress } from '../address.js';
import { now } from '../alarm-clock.js';
import { MAX_INSTANCES, type ServiceInstance } from './registry.js';

/**
 * After a registry has lost its data, providers return to it one by one. Until all have had time to,
 * the list from before the loss stands too, or the first one back would get every call.
 */
export class CarryOver {
  private last: readonly ServiceInstance[] = [];
  private carried: readonly ServiceInstance[] = [];
  private endsAt = 0;

  constructor(private readonly periodMs: number) {}

  get isActive(): boolean {
    return now() < this.endsAt;
  }

  start(): void {
    this.carried = this.last;
    this.endsAt = now() + this.periodMs;
  }

  /** The list to act on, given the one that the registry has now. */
  apply(listed: readonly ServiceInstance[]): readonly ServiceInstance[] {
    if (!this.isActive) return (this.last = listed);
    const addresses = new Set(listed.map(formatAddress));
    const missing = this.carried.filter((instance) => !addresses.has(formatAddress(instance)));
    return (this.last = [...listed, ...missing].slice(0, MAX_INSTANCES));
  }
}
