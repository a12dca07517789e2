/** A script blocks Redis while it runs, so a batch is kept to well under a millisecond of its time. */
const MAX_ITEMS = 32;
const MAX_BYTES = 256 * 1024;

interface Batch<Item, Result> {
  readonly items: Item[];
  bytes: number;
  /** Resolves to a result for each item. */
  readonly results: Promise<readonly Result[]>;
  send(): void;
}

/**
 * Gathers the operations of one turn of the event loop into few script runs.
 *
 * For example, one read from a socket brings 40 keyed calls, and each adds a claim. The 32nd fills a
 * batch, which is sent at once. The other 8 leave together at the end of the turn, so Redis runs two
 * scripts and not 40. No timer is involved, so a lone operation also leaves at the end of its own turn.
 */
export class Batcher<Item, Result> {
  /** The batch that each group is still filling. */
  private readonly open = new Map<number, Batch<Item, Result>>();
  private isScheduled = false;

  /** `run` sends one batch. It may reject, which fails every operation of that batch, but it must not throw. */
  constructor(private readonly run: (items: readonly Item[]) => Promise<readonly Result[]>) {}

  /** Only items of the same `group` share a batch. `read` turns this item's result into its answer. */
  add<Answer>(
    group: number,
    item: Item,
    bytes: number,
    read: (result: Result) => Answer,
  ): Promise<Answer> {
    const batch = this.open.get(group) ?? this.start(group);
    const index = batch.items.push(item) - 1;
    batch.bytes += bytes;
    if (batch.items.length === MAX_ITEMS || batch.bytes >= MAX_BYTES) batch.send();
    return batch.results.then((results) => read(results[index]));
  }

  private start(group: number): Batch<Item, Result> {
    const items: Item[] = [];
    const { promise: results, resolve } = Promise.withResolvers<readonly Result[]>();
    const send = (): void => {
      this.open.delete(group);
      resolve(this.run(items));
    };
    const batch = { items, bytes: 0, results, send };
    this.open.set(group, batch);
    if (!this.isScheduled) setImmediate(() => this.sendAll());
    this.isScheduled = true;
    return batch;
  }

  private sendAll(): void {
    this.isScheduled = false;
    for (const batch of this.open.values()) batch.send();
  }
}
