import type { IsolationLevel } from '../../database.js';
import { closeIfSilent } from './close-if-silent.js';
import type { Fence } from './fence.js';

/** A connection that has been taken for one transaction. */
export interface Session {
  readonly fence: Fence;
  begin(): Promise<unknown>;
  commit(): Promise<unknown>;
  rollback(): Promise<unknown>;
  /** Closes the connection at once, so that its pool drops it. Undefined where that cannot be done, as on SQLite. */
  readonly close: (() => unknown) | undefined;
  release(): unknown;
}

export const ignore = (): undefined => undefined;

/** Runs `work` in a transaction, and gives the connection back: outside any transaction, or closed. */
export async function runTransaction<Result>(
  session: Session,
  timeoutMs: number,
  work: () => Promise<Result>,
): Promise<Result> {
  try {
    return await closeIfSilent(commitOrRollBack(session, work), timeoutMs, session.close);
  } finally {
    await session.release();
  }
}

async function commitOrRollBack<Result>(
  session: Session,
  work: () => Promise<Result>,
): Promise<Result> {
  try {
    await session.begin();
    const result = await session.fence.around(work);
    await session.commit();
    return result;
  } catch (error) {
    // This follows a failed COMMIT too, after which SQLite keeps the transaction open.
    await rollBack(session);
    throw error;
  }
}

async function rollBack(session: Session): Promise<void> {
  const { fence, close } = session;
  if (close && (fence.isBusy || fence.isOnReadOnlyServer)) {
    close();
    fence.interrupt();
    return;
  }
  try {
    await fence.idle();
    await session.rollback();
  } catch {
    close?.();
  }
}

/** What follows BEGIN on PostgreSQL, or SET TRANSACTION on MySQL. */
export function isolationClause(level: IsolationLevel | undefined): string {
  return level ? ` ISOLATION LEVEL ${level.toUpperCase()}` : '';
}
