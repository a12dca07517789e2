import { concatMap, defaultIfEmpty, from, type Observable } from 'rxjs';
import { channels } from '../../core/index.js';
import {
  type AnswerFrame,
  type CodecTable,
  decodeAnswer,
  errorFrame,
  type Failure,
  FrameType,
  hasRun,
  transcode,
} from '../../protocol/index.js';
import type { ServerCall } from '../pipeline/server-call.js';
import { CLAIM_FAILURES, type Decision } from './claim-failures.js';
import { isKeyClaim } from './lease-manager.js';
import type { Lease } from './lease.js';
import { decodeVerdict } from './verdict.js';

const NOT_IN_THIS_CODEC: Failure = hasRun(
  'DATA_LOSS',
  "The handler has already run, for a caller with another codec, and this call's codec cannot carry its reply. Repeat the call in that codec.",
);

const NO_VERDICT: Failure = hasRun(
  'DATA_LOSS',
  'A handler has already run for this idempotency key, and its record does not say whether it succeeded: release 0.3 wrote it, or that run was not seen to end. Check whether it took effect.',
);

/** An event's handlers give the sender no value, so only a verdict on each is stored. */
export function hasNoAnswer({ kind, route }: ServerCall): boolean {
  return kind === 'event' || route?.handler.isEventHandler === true;
}

export function publishReplay(
  { request, route }: ServerCall,
  by: 'idempotency-key' | 'call-id',
): void {
  channels.replay.publish({ pattern: request.pattern, by, handlerPattern: route?.pattern });
}

/** Answers a duplicate with what the first run stored. */
export function replay(
  call: ServerCall,
  lease: Lease,
  stored: Buffer | undefined,
  codecs: CodecTable,
  onFrames: (frames: readonly AnswerFrame[]) => void,
): Decision {
  const isKey = isKeyClaim(lease.claim);
  publishReplay(call, isKey ? 'idempotency-key' : 'call-id');
  if (isKey && hasNoAnswer(call)) return replayVerdict(call, lease, stored, codecs, onFrames);
  const storedFrames = stored && decodeAnswer(stored);
  return storedFrames ? answerWith(call, storedFrames, codecs, onFrames) : CLAIM_FAILURES.done;
}

/** This handler has run before, and does not run again. The event's other handlers may not have. */
function replayVerdict(
  call: ServerCall,
  lease: Lease,
  stored: Buffer | undefined,
  codecs: CodecTable,
  onFrames: (frames: readonly AnswerFrame[]) => void,
): Decision {
  const verdict = decodeVerdict(stored);
  if (!verdict) return call.isConfirmed ? NO_VERDICT : 'answered';
  lease.onStoredVerdict?.();
  const isUnheard = call.kind === 'event' && !call.isConfirmed;
  if (verdict === 'succeeded' || isUnheard) return 'answered';
  // Where there are other handlers the call must stay open for them, so the failure is thrown.
  if (call.route!.handler.next) return { ...verdict, details: undefined };
  return answerWith(call, [errorFrame(call.id, verdict)], codecs, onFrames);
}

function answerWith(
  call: ServerCall,
  storedFrames: readonly AnswerFrame[],
  codecs: CodecTable,
  onFrames: (frames: readonly AnswerFrame[]) => void,
): Decision {
  const frames = readableBy(call, storedFrames, codecs);
  if (!frames) return NOT_IN_THIS_CODEC;
  const last = frames.at(-1)!;
  onFrames(frames);
  for (const frame of frames.slice(0, -1)) call.stream({ ...frame, id: call.id });
  call.finish({ ...last, id: call.id });
  return 'answered';
}

/** An answer that has been sent, as its values and its error. One that has neither gives undefined. */
export function valuesOf(
  call: ServerCall,
  frames: readonly AnswerFrame[],
  codecs: CodecTable,
): Observable<unknown> {
  return from(frames).pipe(
    concatMap((frame) => {
      if (frame.type === FrameType.Error) throw call.errorOf(frame.failure);
      const codec = frame.payload && codecs.byId(frame.codec);
      return codec ? [codec.decode(frame.payload as Buffer, call.request.pattern, 'reply')] : [];
    }),
    defaultIfEmpty(undefined),
  );
}

/** The first run may have answered in msgpack, and this caller may read only JSON. Undefined if it cannot be converted. */
function readableBy(
  { request, connection }: ServerCall,
  frames: readonly AnswerFrame[],
  codecs: CodecTable,
): AnswerFrame[] | undefined {
  const isReadable = ({ codec }: AnswerFrame): boolean =>
    codec === request.codec || connection.transport.peerCodecs.includes(codec);
  try {
    return frames.map((frame) =>
      isReadable(frame) ? frame : transcode(frame, codecs, request.codec, request.pattern),
    );
  } catch {
    return undefined;
  }
}
