// What a transactional handler keeps in its key's row: its reply as one frame of wire protocol 1, in the
// codec of its first caller. An event's handler has no reply, and keeps no bytes.
import {
  answerBytes,
  decodeAnswer,
  describeCodecError,
  encodeAnswer,
  replyFrame,
} from '../../../protocol/index.js';
import { CLAIM_FAILURES } from '../claim-failures.js';
import { hasNoAnswer } from '../replay.js';
import { MAX_RESULT_BYTES } from '../tables/stored-result.js';
import { unusableReply } from './failures.js';
import type { TransactionalHandler } from './transactional-handler.js';

const NO_REPLY = Buffer.alloc(0);

/** It throws if the reply could not be sent or stored, since the caller would get an error for work that has committed. */
export function encodeReply(handler: TransactionalHandler, value: unknown): Buffer {
  const { call, record, key } = handler;
  if (hasNoAnswer(call)) return NO_REPLY;
  const codec = record.owner.config.codecs.byId(call.request.codec)!;
  const refuse = (reason: string): Error => handler.loggedErrorOf(unusableReply(reason));
  let payload: Uint8Array;
  try {
    payload = codec.encode(value, call.request.pattern, 'reply');
  } catch (error) {
    throw refuse(`cannot be encoded: ${describeCodecError(codec, error)}`);
  }
  const limit = Math.min(
    call.connection.transport.maxReplyBytes,
    key ? MAX_RESULT_BYTES : Infinity,
  );
  if (payload.length > limit)
    throw refuse(`is ${payload.length} bytes, over the limit of ${limit}`);
  const frame = replyFrame(0, codec.id, payload, true);
  return encodeAnswer([frame], answerBytes(frame));
}

/**
 * Sends the caller the stored bytes, so that the first reply and every replay are the same, and nothing can
 * fail after the commit. It returns false if the reply has to go out as a value: to pre-request hooks, which
 * may change it, or in another codec.
 */
export function sendStored({ call }: TransactionalHandler, stored: Buffer): boolean {
  if (hasNoAnswer(call)) return true;
  const frame = call.route!.hasPreRequestHooks ? undefined : decodeAnswer(stored)?.[0];
  if (frame?.codec !== call.request.codec) return false;
  call.finish({ ...frame, id: call.id });
  return true;
}

/** Throws if the row has no reply that this provider can read. */
export function decodeReply(handler: TransactionalHandler, stored: Buffer): unknown {
  const { call, record } = handler;
  const frame = decodeAnswer(stored)?.[0];
  const codec = frame && record.owner.config.codecs.byId(frame.codec);
  try {
    if (codec) return codec.decode(frame.payload as Buffer, call.request.pattern, 'reply');
  } catch {
    // A codec of the app's own has changed its schema since. The work has been done all the same.
  }
  throw handler.errorOf(CLAIM_FAILURES.done);
}
