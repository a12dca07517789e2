import { types } from 'node:util';
import { errorFrame, FrameType } from '../frames/frame.js';
import type { AnswerFrame } from '../frames/stored-answer.js';
import { type CodecTable, detailsCodecFor } from './codec-table.js';
import { CodecError } from './codec.js';

/**
 * A stored frame in another codec. It throws if a value cannot be carried over, except that an error
 * then only loses its details.
 */
export function transcode(
  frame: AnswerFrame,
  codecs: CodecTable,
  toId: number,
  pattern: string,
): AnswerFrame {
  const { payload } = frame;
  if (!payload) return frame.type === FrameType.Reply ? { ...frame, codec: toId } : frame;
  try {
    const [from, to] = [codecs.byId(frame.codec), codecs.byId(toId)];
    if (!from || !to) throw new CodecError('the provider does not have its codec');
    const value = from.decode(payload as Buffer, pattern, 'reply');
    // JSON would write the Promise of an async `decode` as `{}`, and pass that off as the reply.
    if (types.isPromise(value)) throw new CodecError('its codec decodes asynchronously');
    if (frame.type === FrameType.Reply)
      return { ...frame, codec: toId, payload: to.encode(value, pattern, 'reply') };
    const codec = detailsCodecFor(to);
    const details = { codec: codec.id, bytes: codec.encode(value, pattern, 'reply') };
    return errorFrame(frame.id, { ...frame.failure, details });
  } catch (error) {
    if (frame.type === FrameType.Reply) throw error;
    return errorFrame(frame.id, { ...frame.failure, details: undefined });
  }
}
