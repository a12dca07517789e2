/** Seeded draws. The same text always gives the same ones. */
export class Dice {
  private state = 1;

  constructor(seed: string) {
    for (const letter of seed)
      this.state = Math.imul(this.state ^ letter.charCodeAt(0), 16_777_619);
  }

  /** Mulberry32, moved half a step so that it is never 0, whose logarithm is infinite. */
  next(): number {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let bits = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return (((bits ^ (bits >>> 14)) >>> 0) + 0.5) / 2 ** 32;
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  /** Evenly on a logarithmic scale, so that 1 to 10 is as likely as 10 to 100. */
  between(least: number, most: number): number {
    return least * (most / least) ** this.next();
  }

  below(count: number): number {
    return Math.floor(this.next() * count);
  }

  oneOf<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)];
  }

  exponential(mean: number): number {
    return -mean * Math.log(this.next());
  }

  logNormal(mean: number): number {
    const radius = Math.sqrt(-2 * Math.log(this.next()));
    const normal = radius * Math.cos(2 * Math.PI * this.next());
    return mean * Math.exp(normal - 0.5);
  }
}
