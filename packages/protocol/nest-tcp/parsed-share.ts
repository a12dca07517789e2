import { getHeapStatistics } from 'node:v8';
import { MAX_JSON_BYTES_PER_BYTE } from '../codecs/decoded-size.js';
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

  /** Counts a message that is about to be parsed. Returns false if it must wait. */
  tryAdd(message: Buffer): boolean {
    const bytes = weigh(message);
    const { allBytes } = ParsedShare;
    // One legal message may be over the limit alone.
    const hasRoom = allBytes + bytes <= LIMIT_BYTES || allBytes <= LIMIT_BYTES / 8;
    if (!hasRoom && this.bytes + bytes > ALLOWANCE_BYTES) return false;
    this.bytes += bytes;
    ParsedShare.allBytes += bytes;
    return true;
  }

  /** The messages have been admitted or dropped, but for some that came to `wireBytes`. */
  shrinkTo(wireBytes: number): void {
    const bytes = Math.min(this.bytes, wireBytes * MAX_JSON_BYTES_PER_BYTE);
    ParsedShare.allBytes -= this.bytes - bytes;
    this.bytes = bytes;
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
