import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { WireClient } from 'nestwire';
import { firstValueFrom, of, timeout } from 'rxjs';
import { seededRandom } from '../support/random.js';
import { repeat } from '../support/waiting.js';
import { type Answer, audit, IN_TABLE, type Job, type Kind } from './audit.js';
import { FAULTS, startFleet } from './fleet.js';
import { openOrders, ORDER_FILES } from './jobs.controller.js';

const IN_FLIGHT = 48;
const TIMEOUT_MS = 8000;
/** Keys need a shared store, or a key table. Each entry is one share of the jobs. */
const UNKEYED: Kind[] = ['plain', 'plain', 'plain', 'plain', 'timed'];
const KEYED: Kind[] = ['keyed', 'keyed', 'keyed and timed', 'event', 'order', ...IN_TABLE];

export interface ChaosSettings {
  calls: number;
  seed: number;
  /** A fault strikes each time that this many calls have started. */
  faultEvery: number;
  store: 'redis' | 'memory' | 'forgetful';
}

/**
 * Makes calls under faults, and then holds what each caller was told against what the handlers did.
 * The seed fixes the calls and the faults; where a fault lands within a call is left to timing.
 */
export async function runChaos({ calls, seed, faultEvery, store }: ChaosSettings) {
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
  const kinds = store === 'memory' ? [...UNKEYED, ...IN_TABLE] : [...UNKEYED, ...KEYED];
  const jobs: Job[] = [];

  async function ask(job: Job, payload: { id: number }) {
    const { kind } = job;
    const options = KEYED.includes(kind) ? { idempotencyKey: `job ${payload.id}` } : {};
    const sent =
      kind === 'event' ? client.emit(kind, payload, options) : client.send(kind, payload, options);
    const limit = timeout({ first: 4 * TIMEOUT_MS, with: () => of({ told: 'nothing' }) });
    const answer: Answer = await firstValueFrom(sent.pipe(limit)).then(
      (reply: any) => ({ told: kind === 'event' ? 'taken' : 'reply', ...reply }),
      ({ message, details, outcome, statusCode }) =>
        message === 'Declined'
          ? { told: 'declined', id: details.id }
          : { told: outcome, statusCode },
    );
    job.answers.push(answer);
    return answer.told === 'unknown' || answer.told === 'not-run';
  }

  /** A job with a key is sometimes sent twice at once, and is repeated while it has no outcome. */
  async function perform(id: number) {
    const kind = kinds[Math.floor(random() * kinds.length)];
    const payload = { id, ms: random() < 0.5 ? 0 : random() * 20, fails: random() < 0.05 };
    const isDoubled = random() < 0.2 && KEYED.includes(kind);
    const job: Job = (jobs[id] = {
      kind,
      startedAt: Date.now(),
      answers: [],
    });
    const tries = kind.endsWith('order') ? 100 : KEYED.includes(kind) ? 3 : 1;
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
