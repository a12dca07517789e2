import { CodecError } from './codec.js';
import { HeapCost, heapLimitFor, MAX_DEPTH, tooDeep, tooHeavy } from './payload-limits.js';

const Extension = {
  Undefined: 0x00,
  BigInt: 0x42,
  Record: 0x72,
  Set: 0x73,
  View: 0x74,
  Date: 0xff,
};
const FIRST_RECORD = 0x40;
const RECORD_IDS = 64;
/** msgpackr compiles a reader for a record shape on its fourth object. */
const USES_BEFORE_COMPILING = 4;
/** Past this many fields V8 keeps an object as a hash table. */
const MAX_FAST_FIELDS = 16;
/** V8 keeps small integer keys in an array, unless one lies this far past the array's end. */
const MAX_INDEX_GAP = 1024;
const MAX_DENSE_INDEX = 5000;
/** Stands for an integer key beyond that, for which V8 gives the object a hash table. */
const SPARSE_INDEX = -1;
const MAX_INDEX_DIGITS = 10;
const PROTO = Buffer.from('__proto__');
/** The bytes that follow the tokens 0xca to 0xd3, which are the numbers. */
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];

const TIMESTAMP_BYTES = [4, 8, 12];

/**
 * - `maps`: codec 1, with objects as maps.
 * - `records`: codec 1, with objects as msgpackr's records.
 * - `standard`: codec 3. The timestamp is its only extension, and a key may be an integer.
 */
export type Dialect = 'maps' | 'records' | 'standard';

/** A string's place in a payload: its token, its first byte and its end. */
export type StringPlace = readonly [token: number, start: number, end: number];

/** What a scan has found out about a payload. */
export interface Scan {
  /** What the decoded value takes of V8's heap, by estimate. A Buffer's bytes lie outside it. */
  readonly heapBytes: number;
  /** Whether decoding gives a Buffer that is a view of the payload. */
  readonly hasBuffer: boolean;
  /** Whether it has a 64-bit integer, which msgpackr decodes as a BigInt. */
  readonly hasInt64: boolean;
  /** The record shapes that msgpackr would compile, plus the fields of those shapes. */
  readonly compileCost: number;
  /** The strings that start with U+FEFF. */
  readonly markedStrings: readonly StringPlace[] | undefined;
}

/**
 * Walks a payload before msgpackr does, building nothing. msgpackr's options do not restrict its
 * input, so this is what rules out cycles, RegExps, deep nesting, renamed keys and memory bombs.
 *
 * A memory bomb is a payload that is small on the wire and huge once decoded: each byte 0x80
 * becomes an empty object of about 64 bytes. So the walk adds up what V8 would spend on each value,
 * and throws when that passes `heapLimitFor`.
 */
export class MsgpackScanner {
  private hasBuffer = false;
  private hasInt64 = false;
  private compileCost = 0;
  private markedStrings: StringPlace[] | undefined;
  private binaryBytes = 0;
  /** How many objects have a `SPARSE_INDEX`. */
  private sparseObjects = 0;
  private bytes: Buffer = PROTO;
  private dialect: Dialect = 'maps';
  private offset = 0;
  private heap = 0;
  private heapLimit = 0;
  /** Numbers the payloads, so that the tables below need no clearing. */
  private run = 0;
  private readonly definedInRun = new Float64Array(RECORD_IDS);
  private readonly fieldCounts = new Uint32Array(RECORD_IDS);
  private readonly heapCosts = new Uint32Array(RECORD_IDS);
  private readonly isSparse = new Uint8Array(RECORD_IDS);
  private readonly uses = new Uint32Array(RECORD_IDS);

  /** Throws a `CodecError` unless `bytes` is exactly one value within the limits. */
  scan(bytes: Buffer, dialect: Dialect): Scan {
    this.bytes = bytes;
    this.dialect = dialect;
    this.offset = 0;
    this.heap = 0;
    this.binaryBytes = 0;
    this.sparseObjects = 0;
    this.compileCost = 0;
    this.heapLimit = heapLimitFor(bytes.length);
    this.hasBuffer = false;
    this.hasInt64 = false;
    this.markedStrings = undefined;
    this.run++;
    try {
      this.values(1, 0);
      this.spend(0);
      if (this.offset !== bytes.length) throw malformed();
    } finally {
      this.bytes = PROTO;
    }
    const { hasBuffer, hasInt64, compileCost, markedStrings } = this;
    // The walk counts what holds the text and the numbers. They take about their size on the wire.
    const contentBytes = bytes.length - this.binaryBytes;
    const heapBytes = this.heap + contentBytes + this.sparseObjects * HeapCost.integerKey;
    return { heapBytes, hasBuffer, hasInt64, compileCost, markedStrings };
  }

  private values(count: number, depth: number): void {
    if (depth > MAX_DEPTH) throw tooDeep();
    const { bytes } = this;
    if (count > bytes.length - this.offset) throw malformed();
    for (let left = count; left > 0; left--) {
      const { offset } = this;
      if (offset >= bytes.length) throw malformed();
      const token = bytes[offset];
      this.offset = offset + 1;
      if (token < FIRST_RECORD || token >= 0xe0) continue;
      if (token >= 0xc0) this.rareValue(token, depth);
      else if (token >= 0xa0) this.string(offset, token - 0xa0);
      else if (token >= 0x90) this.array(token - 0x90, depth);
      else if (token >= 0x80) this.map(token - 0x80, depth);
      else if (this.definedInRun[token - FIRST_RECORD] === this.run) {
        this.record(token - FIRST_RECORD, depth);
      }
    }
  }

  private rareValue(token: number, depth: number): void {
    if (token >= 0xca && token <= 0xd3) this.number(token);
    else if (token === 0xc0 || token === 0xc2 || token === 0xc3) return;
    else if (token >= 0xde) this.map(this.length(2 << (token - 0xde)), depth);
    else if (token >= 0xdc) this.array(this.length(2 << (token - 0xdc)), depth);
    else if (token >= 0xd9) this.string(this.offset - 1, this.length(1 << (token - 0xd9)));
    else if (token === 0xd4 && this.dialect !== 'standard') this.shortExtension(depth);
    else if (token >= 0xd4) this.extension(1 << (token - 0xd4));
    else if (token >= 0xc7) this.extension(this.length(1 << (token - 0xc7)));
    else if (token >= 0xc4) this.binary(this.length(1 << (token - 0xc4)));
    else throw malformed();
  }

  private number(token: number): void {
    this.offset += NUMBER_BYTES[token - 0xca];
    if (token === 0xcf || token === 0xd3) this.hasInt64 = true;
  }

  private string(token: number, length: number): void {
    const { bytes, offset } = this;
    this.offset += length;
    this.heap += HeapCost.string;
    if (
      bytes[offset] === 0xef &&
      length >= 3 &&
      bytes[offset + 1] === 0xbb &&
      bytes[offset + 2] === 0xbf
    ) {
      this.spend(4 * HeapCost.binary);
      this.markedStrings ??= [];
      this.markedStrings.push([token, offset, this.offset]);
    }
  }

  private binary(length: number): void {
    this.hasBuffer = true;
    this.binaryBytes += length;
    this.offset += length;
    this.spend(HeapCost.binary);
  }

  private array(length: number, depth: number): void {
    this.values(length, depth + 1);
    this.spend(HeapCost.container + length * HeapCost.slot);
  }

  private map(entries: number, depth: number): void {
    if (this.dialect === 'records') return this.collection(2 * entries, depth);
    if (depth === MAX_DEPTH) throw tooDeep();
    let slots = 0;
    let isSparse = false;
    for (let left = entries; left > 0; left--) {
      const index = this.key();
      slots = slotsAfter(slots, index);
      isSparse ||= index === SPARSE_INDEX;
      this.values(1, depth + 1);
    }
    if (isSparse) this.sparseObjects++;
    // Unlike records, maps may each have new keys, for which V8 builds new hidden classes.
    this.spend(objectCost(entries, slots) + entries * HeapCost.hashedEntry);
  }

  private collection(length: number, depth: number): void {
    this.values(length, depth + 1);
    this.spend(HeapCost.collection + length * HeapCost.hashedEntry);
  }

  private record(id: number, depth: number): void {
    const fields = this.fieldCounts[id];
    this.uses[id]++;
    if (this.uses[id] === USES_BEFORE_COMPILING) this.compileCost += MAX_FAST_FIELDS + fields;
    this.spend(this.heapCosts[id]);
    this.sparseObjects += this.isSparse[id];
    this.values(fields, depth + 1);
  }

  /** The extensions of one byte, two of which are prefixes to what follows them. */
  private shortExtension(depth: number): void {
    const type = this.bytes[this.offset];
    if (type === Extension.Record && this.dialect === 'records') {
      const id = this.bytes[this.offset + 1] % RECORD_IDS;
      this.offset += 2;
      this.define(id);
      this.record(id, depth);
    } else if (type === Extension.Set) {
      this.offset += 2;
      this.collection(this.arrayLength(), depth);
    } else if (type === Extension.Undefined) {
      this.offset += 2;
    } else {
      this.extension(1);
    }
  }

  private extension(length: number): void {
    const type = this.length(1);
    const isStandard = this.dialect === 'standard';
    if (
      type !== Extension.Date &&
      (isStandard || (type !== Extension.BigInt && type !== Extension.View))
    ) {
      throw new CodecError(`it uses msgpack extension ${type}, which is not allowed`);
    }
    if (isStandard && !TIMESTAMP_BYTES.includes(length)) throw malformed();
    if (type === Extension.View) this.binaryBytes += length;
    this.offset += length;
    this.spend(type === Extension.View ? HeapCost.collection : 2 * HeapCost.container);
  }

  /** Reads the keys of a record shape. */
  private define(id: number): void {
    const fields = this.arrayLength();
    let slots = 0;
    this.isSparse[id] = 0;
    for (let left = fields; left > 0; left--) {
      const index = this.key();
      slots = slotsAfter(slots, index);
      if (index === SPARSE_INDEX) this.isSparse[id] = 1;
    }
    this.spend(HeapCost.collection + fields * HeapCost.hashedEntry);
    this.definedInRun[id] = this.run;
    this.fieldCounts[id] = fields;
    this.heapCosts[id] = objectCost(fields, slots);
    this.uses[id] = 0;
  }

  /** Reads an object's key. Returns its number or `SPARSE_INDEX` if V8 would make it an array index, and else 0. */
  private key(): number {
    const { bytes } = this;
    if (this.dialect === 'standard' && isInteger(bytes[this.offset])) return this.integerKey();
    const length = this.keyLength();
    const start = this.offset;
    this.offset += length;
    if (
      bytes[start] === PROTO[0] &&
      length === PROTO.length &&
      PROTO.equals(bytes.subarray(start, this.offset))
    ) {
      throw new CodecError('it has a key named "__proto__"');
    }
    if (bytes[start] > 0x39 || length > MAX_INDEX_DIGITS) return 0;
    const index = Number(bytes.toString('latin1', start, this.offset));
    if (index >= MAX_DENSE_INDEX) return SPARSE_INDEX;
    return length <= 4 && index > 0 ? index : 0;
  }

  private integerKey(): number {
    const token = this.length(1);
    if (token < 0x80 || token >= 0xe0) return token < 0x80 ? token : 0;
    let index = 0;
    for (let left = NUMBER_BYTES[token - 0xca]; left > 0; left--)
      index = index * 256 + this.length(1);
    this.heap += HeapCost.string;
    return index < MAX_DENSE_INDEX ? index : SPARSE_INDEX;
  }

  private keyLength(): number {
    const at = this.offset;
    const token = this.length(1);
    if (token >= 0xa0 && token < 0xc0) return token - 0xa0;
    if (token < 0xd9 || token > 0xdb)
      throw new CodecError('it has a map key of a type that is not allowed');
    const length = this.length(1 << (token - 0xd9));
    this.string(at, length);
    this.offset -= length;
    return length;
  }

  private arrayLength(): number {
    const token = this.length(1);
    if (token >= 0x90 && token < 0xa0) return token - 0x90;
    if (token === 0xdc || token === 0xdd) return this.length(2 << (token - 0xdc));
    throw malformed();
  }

  /** Reads an unsigned number of one, two or four bytes. */
  private length(size: number): number {
    const { bytes, offset } = this;
    this.offset += size;
    if (this.offset > bytes.length) throw malformed();
    return size === 1 ? bytes[offset] : bytes.readUIntBE(offset, size);
  }

  private spend(heapBytes: number): void {
    this.heap += heapBytes;
    if (this.heap > this.heapLimit) throw tooHeavy(this.heapLimit);
  }
}

function isInteger(token: number): boolean {
  return token < 0x80 || token >= 0xe0 || (token >= 0xcc && token <= 0xd3);
}

/**
 * V8 keeps an object's integer keys in an array, so `{ "1000": 0 }` takes over a thousand slots.
 * Returns that array's length once it has the key `index`, or -1 if V8 has changed to a hash table.
 */
function slotsAfter(slots: number, index: number): number {
  if (slots < 0 || index <= slots) return slots;
  return index - slots < MAX_INDEX_GAP + MAX_FAST_FIELDS ? 1.5 * index : -1;
}

function objectCost(fields: number, slots: number): number {
  const fieldCost = fields > MAX_FAST_FIELDS ? HeapCost.hashedEntry : HeapCost.slot;
  return (
    HeapCost.container +
    fields * fieldCost +
    (slots < 0 ? HeapCost.collection : slots * HeapCost.slot)
  );
}

export function malformed(): CodecError {
  return new CodecError('it is not valid msgpack');
}
