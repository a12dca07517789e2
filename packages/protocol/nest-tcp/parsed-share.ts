import { getHeapStatistics } from 'node:v8';
import { weighJson } from '../codecs/json-codec.js';
import { MAX_DEPTH } from '../codecs/payload-limits.js';

const LIMIT_BYTES = getHeapStatistics().heap_size_limit / 8;
/** Any connection may hold this much, so that small messages never wait for another's large ones. */
const ALLOWANCE_BYTES = 128 * 1024;

/**
 * One connection's share of the heap for stock messages that have been parsed and are not yet
 * admitted. A deserializer must be given a message before anything is known of it, so the bound on
 * running requests comes too late for 16 messages of 1 MB that each parse to 64 MB.
 */
export class ParsedShare {
  /** Over all the connections of the process. */
  private static allBytes = 0;
  private bytes = 0;
  /** What each message counts for, by its id. */
  private readonly weights = new Map<number, number>();

  /** Counts a message that is about to be parsed. Returns false if it must wait. */
  tryAdd(id: number, message: Buffer): boolean {
    const bytes = weigh(message);
    const { allBytes } = ParsedShare;
    // One legal message may be over the limit alone.
    const hasRoom = allBytes + bytes <= LIMIT_BYTES || allBytes <= LIMIT_BYTES / 8;
    if (!hasRoom && this.bytes + bytes > ALLOWANCE_BYTES) return false;
    this.weights.set(id, bytes);
    this.bytes += bytes;
    ParsedShare.allBytes += bytes;
    return true;
  }

  /** A message has been admitted or dropped. */
  remove(id: number): void {
    const bytes = this.weights.get(id);
    if (bytes === undefined) return;
    this.weights.delete(id);
    this.bytes -= bytes;
    ParsedShare.allBytes -= bytes;
  }

  clear(): void {
    for (const id of this.weights.keys()) this.remove(id);
  }
}

function weigh(message: Buffer): number {
  try {
    return weighJson(message, MAX_DEPTH + 1);
  } catch {
    // Parsing will refuse it for the same reason.
    return 0;
  }
}
