import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { openOrders, ORDER_FILES } from './jobs.controller.js';

export type Kind =
  | 'plain'
  | 'timed'
  | 'keyed'
  | 'keyed and timed'
  | 'event'
  | 'order'
  | 'table order'
  | 'transactional order';

/** The kinds whose keys commit with their orders. */
export const IN_TABLE: Kind[] = ['table order', 'transactional order'];

/** What a caller was told: a reply, the handler's own error, an event's receipt, or another error's outcome. */
export interface Answer {
  told: 'reply' | 'declined' | 'taken' | 'ran' | 'not-run' | 'unknown' | 'nothing';
  id?: number;
  name?: string;
  orderId?: number;
  statusCode?: number;
}

/** One piece of work. With a key it may be asked for several times, and so have several answers. */
export interface Job {
  kind: Kind;
  startedAt: number;
  answers: Answer[];
}

interface Losses {
  flushes: number[];
  /** The names of the providers that were killed. */
  kills: string[];
}

const rowsOf = (path: string) =>
  readFileSync(path, 'utf8')
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split(' '));

/** Holds what each caller was told against the handlers' ledger and the table of orders. */
export function audit(jobs: Job[], folder: string, losses: Losses) {
  const runs = jobs.map(() => [] as { name: string; at: number; isRecovery: boolean }[]);
  for (const [id, name, at, isRecovery] of rowsOf(join(folder, 'ledger'))) {
    runs[Number(id)].push({ name, at: Number(at), isRecovery: isRecovery === 'true' });
  }
  const traces = jobs.map(() => [] as { name: string; what: string }[]);
  for (const [id, name, what] of rowsOf(join(folder, 'events')))
    traces[Number(id)].push({ name, what });
  const orders = new Map<number, number[]>();
  const readOrders = (file: string) =>
    openOrders(folder, file).prepare('SELECT id, job FROM orders').all() as any[];
  for (const { id, job } of ORDER_FILES.flatMap(readOrders))
    orders.set(job, [...(orders.get(job) ?? []), id]);

  const told: Record<string, number> = {};
  const kinds: Record<string, number> = {};
  const notes = { recoveries: 0, rerunsAfterFlush: 0, eventsLostToKills: 0 };
  const violations = jobs.flatMap(({ kind, startedAt, answers }, id) => {
    kinds[kind] = (kinds[kind] ?? 0) + 1;
    for (const answer of answers) told[answer.told] = (told[answer.told] ?? 0) + 1;
    const was = (...words: Answer['told'][]) => answers.filter((each) => words.includes(each.told));
    const hasKey = kind !== 'plain' && kind !== 'timed';
    const hasRun = runs[id].length > 0;
    // A recovery can come before the first run, if that one's provider was frozen just after its claim.
    const reruns = runs[id].filter(({ isRecovery }) => !isRecovery).slice(1);
    // Two things are not promised: keys that Redis has lost, and events that die with their provider.
    const isForgotten = ({ at }: { at: number }) =>
      hasKey &&
      !IN_TABLE.includes(kind) &&
      losses.flushes.some((flush) => flush >= startedAt && flush <= at + 50);
    const isLost = was('taken').length > 0 && !hasRun;
    const wasKilled = () =>
      losses.kills.some((killed) => {
        const steps = traces[id].filter(({ name }) => name === killed);
        return 2 * steps.filter(({ what }) => what === 'arrived').length > steps.length;
      });
    notes.recoveries += runs[id].filter(({ isRecovery }) => isRecovery).length;
    notes.rerunsAfterFlush += reruns.filter(isForgotten).length;
    notes.eventsLostToKills += Number(isLost && wasKilled());
    const problems = {
      // A key table's run counts only if it commits, and then whatever becomes of Redis.
      'ran twice': !IN_TABLE.includes(kind) && !reruns.every(isForgotten),
      'never settled': was('nothing').length > 0,
      'ran, though reported as not run': hasRun && was('not-run').length === answers.length,
      'did not run, though reported as run': !hasRun && was('reply', 'declined', 'ran').length > 0,
      'was acknowledged, and never ran': isLost && !wasKilled(),
      'timed out, and was reported as run': was('ran').some(({ statusCode }) => statusCode === 408),
      'got the wrong reply':
        was('reply', 'declined').some((answer) => answer.id !== id) ||
        was('reply').some((answer) => !runs[id].some(({ name }) => name === answer.name)),
      'made two orders, or was told of another':
        (orders.get(id)?.length ?? 0) > 1 ||
        was('reply').some(({ orderId }) => orderId !== orders.get(id)?.[0]),
      'never got its order': kind.endsWith('order') && was('reply').length === 0,
    };
    return Object.entries(problems).flatMap(([problem, isSo]) =>
      isSo
        ? [
            `${kind} ${id} ${problem}: ${JSON.stringify({ answers, runs: runs[id], trace: traces[id] })}`,
          ]
        : [],
    );
  });
  return { kinds, told, ...notes, violations };
}
