import * as fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { anyBytes, check, cut, damage, edits, pieceSizes } from '../../../test/support/property.js';
import { ProtocolError } from '../failure.js';
import { encodeAround, encodeFrames, frameBytes } from './frame-encoder.js';
import { FrameReader } from './frame-reader.js';
import { type Frame, replyFrame } from './frame.js';

function encode(frames: Frame[], checksum = false) {
  return encodeFrames(
    frames,
    checksum,
    frames.reduce((sum, frame) => sum + frameBytes(frame, checksum), 0),
  );
}

function open(checksum?: boolean, limit = 1 << 24) {
  const payloads: Buffer[] = [];
  const reader = new FrameReader(
    {
      onFrame: (_type, _codec, bytes, start, end) => payloads.push(bytes.subarray(start + 5, end)),
    },
    limit,
  );
  reader.checksum = checksum;
  return { reader, payloads };
}

const replies = (payloads: Buffer[]) =>
  payloads.map((payload, id) => replyFrame(id, 1, payload, true));

test('frames split or joined at any byte decode alike', async () => {
  await check(
    fc.property(fc.array(anyBytes(600)), pieceSizes, fc.boolean(), (sent, sizes, checksum) => {
      const { reader, payloads } = open();
      for (const piece of cut(encode(replies(sent), checksum), sizes)) reader.push(piece);
      expect(payloads).toEqual(sent);
      expect(reader.heldBytes).toBe(0);
    }),
  );
});

test('frames outlive a borrowed chunk', async () => {
  const sized = fc
    .tuple(fc.nat(9000), fc.nat(255))
    .map(([length, fill]) => Buffer.alloc(length, fill));
  await check(
    fc.property(fc.array(sized), fc.integer({ min: 50, max: 30_000 }), (sent, size) => {
      const { reader, payloads } = open();
      for (const piece of cut(encode(replies(sent)), [size])) {
        reader.push(piece, true);
        piece.fill(0xee);
      }
      expect(payloads.map((payload, index) => payload.equals(sent[index]))).toEqual(
        sent.map(() => true),
      );
    }),
  );
});

test('a frame written around its payload has the same bytes', async () => {
  await check(
    fc.property(anyBytes(), fc.boolean(), (payload, checksum) => {
      const [frame] = replies([payload]);
      expect(Buffer.concat(encodeAround(frame, payload, checksum))).toEqual(
        encode([frame], checksum),
      );
    }),
  );
});

test('with checksums, a damaged frame is never delivered', async () => {
  await check(
    fc.property(fc.array(anyBytes(40), { minLength: 1 }), edits, (sent, changes) => {
      const { reader, payloads } = open(true);
      try {
        reader.push(damage(encode(replies(sent), true), changes));
      } catch (error) {
        expect(error).toBeInstanceOf(ProtocolError);
      }
      expect(payloads).toEqual(sent.slice(0, payloads.length));
    }),
  );
});

test('any bytes are read or refused, and hold no more than four times their size', async () => {
  await check(
    fc.property(anyBytes(), pieceSizes, (bytes, sizes) => {
      const { reader } = open(undefined, 2 ** 32);
      try {
        for (const piece of cut(Buffer.concat([Buffer.of(0xba, 0xbe), bytes]), sizes))
          reader.push(piece);
      } catch (error) {
        expect(error).toBeInstanceOf(ProtocolError);
      }
      expect(reader.heldBytes).toBeLessThanOrEqual(4 * (bytes.length + 2));
    }),
  );
});

test('a large frame in small pieces is copied a constant number of times', () => {
  const pieces = cut(encode(replies([Buffer.alloc(1 << 20, 1)])), [100]);
  const { reader, payloads } = open();
  const copy = vi.spyOn(Buffer.prototype, 'copy');
  for (const piece of pieces) reader.push(piece);
  const copied = copy.mock.results.reduce((sum, { value }) => sum + value, 0);
  copy.mockRestore();
  expect(payloads[0].length).toBe(1 << 20);
  expect(copied).toBeGreaterThan(1 << 20);
  expect(copied).toBeLessThan(3 << 20);
});

test('a frame over the limit is refused by its header', () => {
  const header = encode(replies([Buffer.alloc(100)])).subarray(0, 8);
  expect(() => open(false, 50).reader.push(header)).toThrow('105 bytes, over the limit of 50');
});
