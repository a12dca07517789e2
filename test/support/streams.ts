import { setTimeout as sleep } from 'node:timers/promises';

export async function collect<Value = any>(values: AsyncIterable<Value>, into: Value[] = []) {
  for await (const value of values) into.push(value);
  return into;
}

/** A source of Buffers that shows how many it has made, and whether it has been ended. */
export class Counter {
  made = 0;
  isEnded = false;

  constructor(
    private readonly bytes: number,
    private readonly count = Infinity,
  ) {}

  async *values() {
    try {
      while (this.made < this.count) yield Buffer.alloc(this.bytes, this.made++);
    } finally {
      this.isEnded = true;
    }
  }
}

/** A number, once it has stopped changing. Nothing announces that a source is not being pulled. */
export async function settled(read: () => number | Promise<number>) {
  for (let before = NaN, tries = 0; (await read()) !== before && tries < 40; tries++) {
    before = await read();
    await sleep(100);
  }
  return read();
}
