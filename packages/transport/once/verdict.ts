// What a store keeps under the key of an event's handler: a byte for the format, and then one frame of wire
// protocol 1, which is an empty last reply if the handler succeeded, and otherwise its error.
//
// Release 0.3 kept no bytes there. To it, these are no answer either, since no frame starts with that byte.
import {
  answerBytes,
  type AnswerFrame,
  decodeAnswer,
  encodeAnswer,
  errorFrame,
  type Failure,
  FrameType,
  replyFrame,
} from '../../protocol/index.js';

const FORMAT = 1;
/** An error's details are kept only up to this size. */
const MAX_DETAILS_BYTES = 64 * 1024;

export type Verdict = 'succeeded' | Failure;

export function encodeVerdict(verdict: Verdict): Buffer {
  const frame = frameOf(verdict);
  return Buffer.concat([Buffer.of(FORMAT), encodeAnswer([frame], answerBytes(frame))]);
}

/** Undefined for a record of release 0.3, and for the answer to a request that had the same key. */
export function decodeVerdict(stored: Buffer | undefined): Verdict | undefined {
  const frame = stored?.[0] === FORMAT ? decodeAnswer(stored.subarray(1))?.[0] : undefined;
  if (!frame) return undefined;
  return frame.type === FrameType.Error ? frame.failure : 'succeeded';
}

function frameOf(verdict: Verdict): AnswerFrame {
  if (verdict === 'succeeded') return replyFrame(0, 0, undefined, true);
  const isTooLarge = (verdict.details?.bytes.length ?? 0) > MAX_DETAILS_BYTES;
  return errorFrame(0, isTooLarge ? { ...verdict, details: undefined } : verdict);
}
