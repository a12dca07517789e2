import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { WireClient } from 'nestwire';
import { firstValueFrom, of, timeout } from 'rxjs';
import { seededRandom } from '../support/random.js';
import { repeat } from '../support/waiting.js';
import { type Answer, audit, type Job } from './audit.js';
import { FAULTS, startFleet } from './fleet.js';
import { DECLINED, openOrders, ORDER_FILES } from './jobs.controller.js';
import { type Kind, mixOfKinds, traitsOf } from './kinds.js';

const IN_FLIGHT = 48;
const TIMEOUT_MS = 8000;
const RECEIPTS = { plain: 'taken', confirmed: 'handled' };

export interface ChaosSettings {
  calls: number;
  seed: number;
  /** A fault strikes each time that this many calls have started. */
  faultEvery: number;
  store: 'redis' | 'memory' | 'forgetful';
  /** Sends a plain `emit` where a confirmation is due, and takes it for one, to show that the audit can fail. */
  skipsConfirmation?: boolean;
}

/**
 * Makes calls under faults, and then holds what each caller was told against what the handlers did.
 * The seed fixes the calls and the faults; where a fault lands within a call is left to timing.
 */
export async function runChaos(settings: ChaosSettings) {
  const { calls, seed, faultEvery, store, skipsConfirmation } = settings;
  const random = seededRandom(seed);
  const folder = mkdtempSync(join(tmpdir(), 'nestwire-chaos-'));
  for (const file of ORDER_FILES) openOrders(folder, file).close();
  const fleet = await startFleet(folder, store, seededRandom(~seed));
  const client = new WireClient({
    addresses: fleet.addresses,
    retries: 5,
    checksum: true,
    attemptTimeoutMs: 300,
    heartbeatMs: 250,
    timeoutMs: TIMEOUT_MS,
    connectTimeoutMs: 1000,
  });
  const kinds = mixOfKinds(store !== 'memory');
  const jobs: Job[] = [];

  function send(kind: Kind, payload: { id: number }) {
    const { key, event } = traitsOf(kind);
    const options = key ? { idempotencyKey: `job ${payload.id}` } : {};
    if (!event) return client.send(kind, payload, options);
    const confirm = event === 'confirmed' && !skipsConfirmation ? 'handled' : 'taken';
    const headers = { job: String(payload.id) };
    return client.emit(kind, payload, { ...options, confirm, headers });
  }

  /** Gives whether the job should be repeated. */
  async function ask(job: Job, payload: { id: number }) {
    const { event, heals } = traitsOf(job.kind);
    const limit = timeout({ first: 4 * TIMEOUT_MS, with: () => of({ told: 'nothing' }) });
    const answer = await firstValueFrom(send(job.kind, payload).pipe(limit)).then(
      (reply: any) => ({ told: event ? RECEIPTS[event] : 'reply', ...reply }),
      ({ message, details, outcome, statusCode }) =>
        message === 'Declined' && details
          ? { told: 'declined', id: details.id, statusCode }
          : { told: outcome, statusCode },
    );
    const { told, statusCode }: Answer = answer;
    job.answers.push({ ...answer, at: Date.now() });
    const wasRolledBack = heals && statusCode === DECLINED;
    return told === 'unknown' || told === 'not-run' || wasRolledBack;
  }

  /** A job with a key is sometimes sent twice at once, and is repeated while it has no outcome. */
  async function perform(id: number) {
    const kind = kinds[Math.floor(random() * kinds.length)];
    const { key, heals } = traitsOf(kind);
    const payload = { id, ms: random() < 0.5 ? 0 : random() * 20, fails: random() < 0.05 };
    const isDoubled = random() < 0.2 && key !== undefined;
    const job: Job = { kind, fails: payload.fails, startedAt: Date.now(), answers: [] };
    jobs[id] = job;
    const tries = heals ? 100 : key ? 3 : 1;
    let [isOpen] = await Promise.all([ask(job, payload), isDoubled && ask(job, payload)]);
    for (let count = 1; isOpen && count < tries; count++)
      isOpen = await sleep(10 * count).then(() => ask(job, payload));
  }

  try {
    await client.ping();
    await repeat(calls, IN_FLIGHT, (id) => {
      if (id > 0 && id % faultEvery === 0)
        fleet.strike(FAULTS[(id / faultEvery - 1) % FAULTS.length]);
      return perform(id);
    });
    await fleet.drain();
    return { faults: fleet.counts, ...audit(jobs, folder, fleet.losses) };
  } finally {
    await Promise.all([client.close(), fleet.close()]);
    rmSync(folder, { recursive: true });
  }
}
