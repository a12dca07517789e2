const MIN_SLOTS = 8;
/** A table that has grown past this starts afresh when it is next empty. */
const MAX_IDLE_SLOTS = 2048;

/**
 * A connection's calls by id. Ids only rise, so a call is kept in a ring buffer at its id modulo the
 * ring's size. One that is still running when a later id needs its place moves to a Map. A Map alone
 * would be correct, but V8 rebuilds a Map constantly when entries come and go this fast, and the
 * discarded tables keep finished calls in memory until a full garbage collection.
 */
export class CallTable<Call extends { readonly id: number }> {
  size = 0;
  private ring: (Call | undefined)[] = emptyRing(MIN_SLOTS);
  private lapped: Map<number, Call> | undefined;

  get(id: number): Call | undefined {
    const call = this.ring[id & (this.ring.length - 1)];
    return call?.id === id ? call : this.lapped?.get(id);
  }

  add(call: Call): void {
    this.size++;
    if (this.size * 2 > this.ring.length) {
      const crowded = this.ring;
      this.ring = emptyRing(crowded.length * 4);
      for (const each of crowded) if (each) this.place(each);
    }
    this.place(call);
  }

  take(id: number): Call | undefined {
    const call = this.get(id);
    if (!call) return undefined;
    const slot = id & (this.ring.length - 1);
    if (this.ring[slot] === call) this.ring[slot] = undefined;
    else this.lapped?.delete(id);
    this.size--;
    if (this.size === 0 && this.ring.length > MAX_IDLE_SLOTS) this.ring = emptyRing(MIN_SLOTS);
    return call;
  }

  /** A snapshot, oldest first. */
  list(): Call[] {
    const calls = [
      ...this.ring.filter((call) => call !== undefined),
      ...(this.lapped?.values() ?? []),
    ];
    return calls.sort((a, b) => a.id - b.id);
  }

  private place(call: Call): void {
    const slot = call.id & (this.ring.length - 1);
    const older = this.ring[slot];
    if (older) {
      this.lapped ??= new Map();
      this.lapped.set(older.id, older);
    }
    this.ring[slot] = call;
  }
}

function emptyRing(slots: number): undefined[] {
  return Array<undefined>(slots).fill(undefined);
}
