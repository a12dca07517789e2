/** A binary heap, which gives the item that is due first. */
export class Heap<Item extends { due: number }> {
  private readonly items: Item[] = [];

  get size(): number {
    return this.items.length;
  }

  get firstDue(): number {
    return this.items.length > 0 ? this.items[0].due : Infinity;
  }

  add(item: Item): void {
    this.siftUp(this.items.length, item);
  }

  /** Moves the gap down to a leaf, and fills it with the last item. */
  takeFirst(): Item {
    const { items } = this;
    const first = items[0];
    const last = items.pop()!;
    let gap = 0;
    for (let child = 1; child < items.length; child = 2 * gap + 1) {
      if (child + 1 < items.length && items[child + 1].due < items[child].due) child++;
      items[gap] = items[child];
      gap = child;
    }
    if (items.length > 0) this.siftUp(gap, last);
    return first;
  }

  private siftUp(gap: number, item: Item): void {
    const { items } = this;
    while (gap > 0 && items[(gap - 1) >> 1].due > item.due) {
      items[gap] = items[(gap - 1) >> 1];
      gap = (gap - 1) >> 1;
    }
    items[gap] = item;
  }
}
