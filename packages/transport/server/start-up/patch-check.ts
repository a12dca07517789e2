import type { LoggerService } from '@nestjs/common';
import { ambientCall } from '../../ambient-call.js';
import type { Pipeline, Transport } from '../../nest/handler-binding.js';
import { PATCHES } from '../../nest/patch-table.js';
import { checkHook, warnOfLostListen, warnOfLostPatches } from '../../nest/start-up-check.js';

interface ServerUse {
  readonly server: Transport;
  /** Undefined if every handler was added by hand, and so needs no patch. */
  readonly pipeline: Pipeline | undefined;
  readonly hasIdempotentHandler: boolean;
  readonly hasReflection: boolean;
}

/**
 * Checks every patch, and resolves to whether the server will see its handlers' methods start and end.
 * If it will not, a payment could run twice, or under another user's token. So this throws if the app
 * uses a feature that promises otherwise, and only warns any other app.
 */
export async function checkPatches(use: ServerUse, logger: LoggerService): Promise<boolean> {
  if (use.pipeline && use.pipeline !== 'foreign') warnOfLostListen(use.server, logger);
  warnOfLostPatches(logger);
  const problem = use.pipeline && (await checkHook(use.pipeline));
  if (!problem) return true;
  if (use.hasIdempotentHandler)
    throw new Error(`WireServer cannot keep the promise of @Idempotent. ${problem}`);
  if (use.hasReflection && use.pipeline === 'foreign')
    throw new Error(`WireServer cannot tell whether reflection is to be guarded. ${problem}`);
  if (ambientCall.forwardsTokens)
    throw new Error(
      `WireServer cannot tell whose token forwardAuthorization is to send. ${problem}`,
    );
  logger.warn(`${problem} Until then, ${PATCHES.intercept.ifLost}.`);
  return false;
}
