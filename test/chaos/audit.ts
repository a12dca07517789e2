import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DECLINED, openOrders, ORDER_FILES } from './jobs.controller.js';
import { type Kind, traitsOf } from './kinds.js';

/**
 * What a caller was told: a reply, the handler's own error, an event's receipt or confirmation, or another
 * error's outcome.
 */
export interface Answer {
  told: 'reply' | 'declined' | 'taken' | 'handled' | 'ran' | 'not-run' | 'unknown' | 'nothing';
  at: number;
  id?: number;
  name?: string;
  orderId?: number;
  statusCode?: number;
}

/** One piece of work. With a key it may be asked for several times, and so have several answers. */
export interface Job {
  kind: Kind;
  fails: boolean;
  startedAt: number;
  answers: Answer[];
}

interface Losses {
  flushes: number[];
  /** The names of the providers that were killed. */
  kills: string[];
}

/** What the providers noted of one job. `handler` counts an event's handlers from 0. */
interface Evidence {
  runs: { name: string; at: number; isRecovery: boolean; handler: number }[];
  /** The runs that came to their end without an error. */
  successes: { at: number; handler: number }[];
  orders: { id: number; handler: number }[];
  trace: { name: string; what: string }[];
}

function readEvidence(jobs: Job[], folder: string) {
  const rowsOf = (file: string) =>
    readFileSync(join(folder, file), 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => line.split(' '));
  const evidence = jobs.map((): Evidence => ({ runs: [], successes: [], orders: [], trace: [] }));
  for (const [id, name, at, isRecovery, handler] of rowsOf('ledger')) {
    evidence[Number(id)].runs.push({
      name,
      at: Number(at),
      isRecovery: isRecovery === 'true',
      handler: Number(handler),
    });
  }
  for (const [id, at, handler] of rowsOf('successes'))
    evidence[Number(id)].successes.push({ at: Number(at), handler: Number(handler) });
  for (const [id, name, what] of rowsOf('events')) evidence[Number(id)].trace.push({ name, what });
  const readOrders = (file: string) =>
    openOrders(folder, file).prepare('SELECT id, job, handler FROM orders').all() as any[];
  for (const { id, job, handler } of ORDER_FILES.flatMap(readOrders))
    evidence[job].orders.push({ id, handler });
  return evidence;
}

/** What is wrong with one job, and what befell it that is not promised against. */
function judge(id: number, job: Job, evidence: Evidence, losses: Losses) {
  const { answers, startedAt } = job;
  const { runs, successes, orders, trace } = evidence;
  const { key, heals, handlers } = traitsOf(job.kind);
  const was = (...words: Answer['told'][]) => answers.filter((each) => words.includes(each.told));
  const byHandler = <Row extends { handler: number }>(rows: Row[]) =>
    Array.from({ length: handlers }, (_, index) => rows.filter(({ handler }) => handler === index));

  const hasRun = runs.length > 0;
  // A recovery can come before the first run, if that one's provider was frozen just after its claim.
  const reruns = byHandler(runs.filter(({ isRecovery }) => !isRecovery)).flatMap((own) =>
    own.slice(1),
  );
  // Two things are not promised: keys that Redis has lost, and plain events that die with their provider.
  const isForgotten = ({ at }: { at: number }) =>
    key === 'store' && losses.flushes.some((flush) => flush >= startedAt && flush <= at + 50);
  const isLost = was('taken').length > 0 && !hasRun;
  const wasKilled = losses.kills.some((killed) => {
    const steps = trace.filter(({ name }) => name === killed);
    return 2 * steps.filter(({ what }) => what === 'arrived').length > steps.length;
  });
  const hadSucceededBy = ({ at }: Answer) =>
    byHandler(successes).every((own) => own.some((success) => success.at <= at));
  const hasEveryOrder = byHandler(orders).every((own) => own.length > 0);

  const problems = {
    // A key table's run counts only if it commits, and then whatever becomes of Redis.
    'ran twice': key !== 'table' && !reruns.every(isForgotten),
    'never settled': was('nothing').length > 0,
    'ran, though reported as not run': hasRun && was('not-run').length === answers.length,
    'did not run, though reported as run': !hasRun && was('reply', 'declined', 'ran').length > 0,
    'was acknowledged, and never ran': isLost && !wasKilled,
    'was confirmed before every handler had succeeded': !was('handled').every(hadSucceededBy),
    'was confirmed, and not committed':
      key === 'table' && was('handled').length > 0 && !hasEveryOrder,
    'was declined, though no handler would':
      !job.fails && answers.some(({ statusCode }) => statusCode === DECLINED),
    'timed out, and was reported as run': was('ran').some(({ statusCode }) => statusCode === 408),
    'got the wrong reply':
      was('reply', 'declined').some((answer) => answer.id !== id) ||
      was('reply').some((answer) => !runs.some(({ name }) => name === answer.name)),
    'made two orders, or was told of another':
      byHandler(orders).some((own) => own.length > 1) ||
      was('reply').some(({ orderId }) => orderId !== orders.at(0)?.id),
    'never got its order': heals && was('reply', 'handled').length === 0,
  };
  return {
    problems: Object.entries(problems).flatMap(([problem, isSo]) => (isSo ? [problem] : [])),
    recoveries: runs.filter(({ isRecovery }) => isRecovery).length,
    rerunsAfterFlush: reruns.filter(isForgotten).length,
    eventsLostToKills: Number(isLost && wasKilled),
  };
}

function count(tally: Record<string, number>, name: string) {
  tally[name] = (tally[name] ?? 0) + 1;
}

/** Holds what each caller was told against the handlers' ledger and the table of orders. */
export function audit(jobs: Job[], folder: string, losses: Losses) {
  const evidence = readEvidence(jobs, folder);
  const kinds: Record<string, number> = {};
  const told: Record<string, number> = {};
  /** The part of `told` that is of confirmed events, with each error's status. */
  const verdicts: Record<string, number> = {};
  const notes = { recoveries: 0, rerunsAfterFlush: 0, eventsLostToKills: 0 };
  const violations: string[] = [];
  for (const [id, job] of jobs.entries()) {
    const { kind, answers } = job;
    count(kinds, kind);
    for (const answer of answers) {
      count(told, answer.told);
      if (traitsOf(kind).event === 'confirmed')
        count(verdicts, `${answer.told} ${answer.statusCode ?? ''}`.trim());
    }
    const found = judge(id, job, evidence[id], losses);
    notes.recoveries += found.recoveries;
    notes.rerunsAfterFlush += found.rerunsAfterFlush;
    notes.eventsLostToKills += found.eventsLostToKills;
    for (const problem of found.problems)
      violations.push(`${kind} ${id} ${problem}: ${JSON.stringify({ answers, ...evidence[id] })}`);
  }
  return { kinds, told, verdicts, ...notes, violations };
}
