import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anyBytes, check } from '../../../test/support/property.js';
import { readError, readId, readReply, readRequest } from './envelope-reader.js';
import { OUTCOMES, ProtocolError, STATUS_CODES } from '../failure.js';
import { encodeFrames, frameBytes } from './frame-encoder.js';
import { errorFrame, type Frame, FrameType, replyFrame } from './frame.js';
import { readHello, readWelcome } from './handshake.js';
import { encodeHead } from './head.js';
import { decodeAnswer } from './stored-answer.js';

const encode = (frame: Frame) => encodeFrames([frame], false, frameBytes(frame, false));
const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const anyText = fc.string({ unit: 'binary' });
const id128 = fc.uint8Array({ minLength: 16, maxLength: 16 });
const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString('hex');

test('a request reads back as it was written', async () => {
  const requests = fc.record({
    id: u32,
    timeoutMs: u32,
    attempt: fc.nat(255),
    flags: fc.nat(127).map((bits) => bits << 1),
    pattern: anyText,
    headers: fc
      .array(fc.tuple(fc.stringMatching(/^[a-z0-9-]+$/), anyText))
      .map((pairs) => pairs.flat()),
    payload: anyBytes(),
    retry: fc.option(
      fc.record({
        clientId: id128,
        slot: u32,
        callId: fc.bigInt(0n, 2n ** 64n - 1n),
        storeId: id128,
      }),
      { nil: undefined },
    ),
  });
  await check(
    fc.property(requests, ({ pattern, headers, retry, ...fields }) => {
      const bytes = encode({
        type: FrameType.Request,
        codec: 1,
        head: encodeHead(pattern, headers),
        retry,
        ...fields,
      });
      expect(readRequest(1, bytes, 8, bytes.length)).toMatchObject({
        ...fields,
        pattern,
        headers: headers.length > 0 ? headers : undefined,
        retry: retry && {
          slot: hex(retry.clientId) + retry.slot.toString(16).padStart(8, '0'),
          callId: retry.callId.toString(16).padStart(16, '0'),
          storeId: hex(retry.storeId),
        },
      });
    }),
  );
});

test('replies and errors read back as they were written', async () => {
  const failures = fc.record({
    code: fc.constantFrom(...STATUS_CODES.filter((code) => code !== 'OK')),
    outcome: fc.constantFrom(...OUTCOMES),
    statusCode: fc.integer({ min: 400, max: 599 }),
    message: anyText,
    isThrown: fc.boolean(),
  });
  await check(
    fc.property(
      u32,
      fc.option(anyBytes(), { nil: undefined }),
      fc.boolean(),
      failures,
      (id, payload, end, failure) => {
        const reply = encode(replyFrame(id, 2, payload, end));
        expect(readReply(2, reply, 8, reply.length)).toEqual(replyFrame(id, 2, payload, end));
        const error = encode(errorFrame(id, failure));
        expect(readError(0, error, 8, error.length)).toMatchObject({ id, failure });
      },
    ),
  );
});

test('any body is read or refused as a protocol error, whatever follows it', async () => {
  const readers = [
    (bytes: Buffer, end: number) => readRequest(1, bytes, 0, end),
    (bytes: Buffer, end: number) => readReply(1, bytes, 0, end),
    (bytes: Buffer, end: number) => readError(1, bytes, 0, end),
    (bytes: Buffer, end: number) => readId(bytes, 0, end),
    (bytes: Buffer, end: number) => readHello(bytes.subarray(0, end)),
    (bytes: Buffer, end: number) => readWelcome(bytes.subarray(0, end)),
  ];
  const attempt = (read: () => unknown) => {
    try {
      return read();
    } catch (error) {
      expect(error).toBeInstanceOf(ProtocolError);
      return 'refused';
    }
  };
  // Mostly zeros, so that the lengths inside often fit.
  const bodies = fc
    .array(fc.constantFrom(0, 0, 0, 0, 1, 2, 5, 255), { maxLength: 80, size: 'max' })
    .map((bytes) => Buffer.from(bytes));
  await check(
    fc.property(fc.oneof(bodies, anyBytes()), anyBytes(), (body, next) => {
      for (const read of readers) {
        const alone = attempt(() => read(body, body.length));
        expect(attempt(() => read(Buffer.concat([body, next]), body.length))).toEqual(alone);
      }
      expect(decodeAnswer(body)).toBeUndefined();
    }),
  );
});
