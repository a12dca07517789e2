import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anyBytes, check } from '../../../test/support/property.js';
import { ProtocolError } from '../failure.js';
import { readReply } from '../frames/envelope-reader.js';
import { encodeFrames, frameBytes } from '../frames/frame-encoder.js';
import { type Frame, FrameType, replyFrame } from '../frames/frame.js';
import { creditCostOf, MAX_PARTIAL_BODIES, MAX_PARTIAL_FRAMES, TURN_BYTES } from './flow-limits.js';
import { FrameScheduler } from './frame-scheduler.js';
import { Reassembler } from './reassembler.js';

const MAX_BODY_BYTES = 3 * TURN_BYTES;
const CONTENT = Buffer.from(Array.from({ length: MAX_BODY_BYTES }, (_, index) => index % 251));
const encode = (frame: Frame) => encodeFrames([frame], false, frameBytes(frame, false));

/** A scheduler whose frames are read back at once, over a link that takes as many writes as it is allowed. */
function connect() {
  const reassembler = new Reassembler(MAX_BODY_BYTES);
  const received = new Map<number, Uint8Array[]>();
  const link = {
    writesLeft: 0,
    maxPartialBytes: MAX_PARTIAL_BODIES * MAX_BODY_BYTES,
    get hasRoom() {
      return this.writesLeft > 0;
    },
    write(frame: Frame, isBulk: boolean) {
      if (isBulk) this.writesLeft--;
      expect(frame.payload!.length).toBeLessThanOrEqual(TURN_BYTES);
      const bytes = encode(frame);
      const body =
        frame.type === FrameType.Fragment
          ? reassembler.push(bytes, 8, bytes.length)?.body
          : bytes.subarray(8);
      const reply = body && readReply(1, body, 0, body.length);
      if (reply) received.set(reply.id, [...(received.get(reply.id) ?? []), reply.payload!]);
      return true;
    },
  };
  const scheduler = new FrameScheduler(link);
  const allow = (writes: number) => ((link.writesLeft = writes), scheduler.pump());
  return { scheduler, reassembler, received, allow };
}

const id = fc.integer({ min: 1, max: 8 });
const steps = fc.array(
  fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({
        send: id,
        bytes: fc.constantFrom(1, 2000, 20_000, TURN_BYTES + 1, MAX_BODY_BYTES - 300),
      }),
    },
    fc.record({ grant: id, bytes: fc.constantFrom(1, 50_000) }),
    fc.record({ drop: id }),
    fc.record({ allow: fc.nat(3) }),
  ),
  { maxLength: 30, size: 'max' },
);

test("each call's values arrive whole and in order, within its credit and the limits on fragments", async () => {
  await check(
    fc.property(steps, (script: any[]) => {
      const { scheduler, reassembler, received, allow } = connect();
      const sent = new Map<number, Uint8Array[]>();
      const dropped = new Set<number>();
      // Calls 1 to 4 have credit, and the others need none.
      const granted = new Map([1, 2, 3, 4].map((call) => [call, 0]));
      for (const call of granted.keys()) scheduler.open(call, 0);
      for (const [index, step] of script.entries()) {
        if (step.send && !dropped.has(step.send)) {
          const payload = CONTENT.subarray(index, index + step.bytes);
          sent.set(step.send, [...(sent.get(step.send) ?? []), payload]);
          scheduler.send(replyFrame(step.send, 1, payload, false));
        } else if (granted.has(step.grant)) {
          granted.set(step.grant, granted.get(step.grant)! + step.bytes);
          scheduler.grant(step.grant, step.bytes);
        } else if (step.drop) {
          dropped.add(step.drop);
          reassembler.drop(step.drop);
          scheduler.drop(step.drop);
        } else if (step.allow) {
          allow(step.allow);
        }
      }
      allow(Infinity);
      for (const [call, credit] of granted) {
        const spent = (received.get(call) ?? [])
          .slice(0, -1)
          .reduce((sum, each) => sum + creditCostOf(each), 0);
        expect(received.has(call) && spent >= credit).toBe(false);
      }
      const expectAll = (call: number) =>
        expect(
          sent
            .get(call)!
            .every((payload, index) => Buffer.compare(payload, received.get(call)![index]) === 0),
        ).toBe(true);
      const live = [...sent.keys()].filter((call) => !dropped.has(call));
      // The calls that are out of credit have held up no other.
      live.filter((call) => !granted.has(call)).forEach(expectAll);
      for (const call of granted.keys()) scheduler.grant(call, 2 ** 31);
      live.forEach(expectAll);
      expect([scheduler.queuedBytes, scheduler.sendableBytes, reassembler.heldBytes]).toEqual([
        0, 0, 0,
      ]);
    }),
  );
});

test('any fragments are put together or refused as a protocol error, in bounded memory', async () => {
  const fragment = fc.tuple(fc.nat(200), fc.nat(2), fc.nat(120), anyBytes(60), fc.nat(20));
  await check(
    fc.property(fc.array(fragment, { maxLength: 200, size: 'max' }), (fragments) => {
      const reassembler = new Reassembler(100);
      let refusal: unknown = new ProtocolError('none');
      try {
        for (const [call, type, whole, piece, cut] of fragments) {
          const bytes = Buffer.concat([Buffer.of(0, 0, 0, call, type, 0, 0, 0, whole), piece]);
          reassembler.push(bytes, 0, cut === 0 ? 6 : bytes.length);
          expect(reassembler.heldBytes).toBeLessThanOrEqual(MAX_PARTIAL_BODIES * 100);
        }
      } catch (error) {
        refusal = error;
      }
      expect(refusal).toBeInstanceOf(ProtocolError);
    }),
  );
});

test('too many half-sent frames are refused, however small', () => {
  const reassembler = new Reassembler(1e6);
  const begin = (call: number) => reassembler.push(Buffer.of(0, 0, 0, call, 5, 0, 0, 0, 9), 0, 9);
  for (let call = 0; call < MAX_PARTIAL_FRAMES; call++) begin(call);
  expect(() => begin(255)).toThrow('too many frames half sent');
});

test('large replies are finished in order, while a stream has its turns', () => {
  const { scheduler, received, allow } = connect();
  const large = CONTENT.subarray(300);
  for (const call of [1, 2, 3]) scheduler.send(replyFrame(call, 1, large, true));
  scheduler.send(replyFrame(4, 1, CONTENT.subarray(0, 10), false));
  allow(4);
  expect([...received.keys()]).toEqual([4, 1]);
});

test('a flood of small values is queued in little memory, and arrives as it was', () => {
  const { scheduler, received, allow } = connect();
  const values = Array.from({ length: 20_000 }, (_, index) => Buffer.from(String(index)));
  for (const value of values) scheduler.send(replyFrame(1, 1, value, false));
  expect([received.size, scheduler.queuedBytes < 20 * values.length]).toEqual([0, true]);
  allow(Infinity);
  expect([received.get(1)!.join(), scheduler.queuedBytes]).toEqual([values.join(), 0]);
});

test.each([1, 2])(
  'a stream that ends after %i values, out of credit, is forgotten',
  async (count) => {
    const { scheduler, allow } = connect();
    const tally = { bytes: 0 };
    allow(Infinity);
    scheduler.open(1, 1);
    for (let sent = 0; sent < count; sent++)
      scheduler.send(replyFrame(1, 1, Buffer.of(0), false), tally);
    const ready = scheduler.whenReady(1);
    scheduler.send(replyFrame(1, 1, Buffer.of(0), true), tally);
    scheduler.grant(1, count * creditCostOf(Buffer.of(0)));
    expect([scheduler.lanes.size, tally.bytes]).toEqual([0, 0]);
    await ready;
  },
);
