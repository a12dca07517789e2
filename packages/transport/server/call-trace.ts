import { channels, formatAddress, type ServerCallMessage } from '../../core/index.js';
import { type AnswerFrame, FrameType } from '../../protocol/index.js';
import type { ServerCall } from '../pipeline/server-call.js';

/** Publishes a call's start, and runs it within whatever the subscribers ask for. */
export function startTraced(
  call: ServerCall,
  service: string | undefined,
  queuedMs: number,
  run: () => void,
): void {
  if (!channels.serverStart.hasSubscribers && !channels.serverEnd.hasSubscribers) return run();
  const { pattern, attempt } = call.request;
  let wrapped = run;
  const message: ServerCallMessage = {
    pattern,
    kind: call.kind,
    service,
    address: formatAddress(call.connection.address),
    error: undefined,
    attempt,
    queuedMs,
    isKnownPattern: call.route !== undefined,
    handlerPattern: call.route?.pattern,
    getHeader: (name) => call.getHeader(name),
    around(wrapper) {
      const inner = wrapped;
      wrapped = () => wrapper(inner);
    },
  };
  call.watch({ onAnswered: (last) => endTrace(call, message, last) });
  channels.serverStart.publish(message);
  wrapped();
}

function endTrace(call: ServerCall, message: ServerCallMessage, last: AnswerFrame): void {
  const failure = call.cancellation ?? (last.type === FrameType.Error ? last.failure : undefined);
  message.error = failure && { code: failure.code, outcome: failure.outcome };
  channels.serverEnd.publish(message);
}
