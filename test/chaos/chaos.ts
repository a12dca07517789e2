import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { WireClient } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { startProgram, stop } from '../support/processes.js';
import { seededRandom } from '../support/random.js';
import { RedisServer } from '../support/redis-server.js';
import { Relay } from '../support/relay.js';
import { repeat } from '../support/waiting.js';

const PROVIDERS = 3;
const IN_FLIGHT = 48;
const TIMEOUT_MS = 8000;
const FAULTS = [
  'cut',
  'lose reply',
  'corrupt',
  'delay',
  'SIGSTOP',
  'flush',
  'lose reply',
  'SIGKILL',
  'corrupt',
] as const;

export interface ChaosSettings {
  calls: number;
  seed: number;
  /** A fault strikes each time that this many calls have started. */
  faultEvery: number;
  store: 'redis' | 'memory' | 'forgetful';
}

/** What a caller was told: a reply, the handler's own error, or another error's outcome. */
type Result = {
  told: 'reply' | 'declined' | 'ran' | 'not-run' | 'unknown' | 'nothing';
  id?: number;
  name?: string;
};

/**
 * Makes calls under faults, and then holds what each caller was told against the handlers' ledger.
 * The seed fixes the calls and the faults; where a fault lands within a call is left to timing.
 */
export async function runChaos({ calls, seed, faultEvery, store }: ChaosSettings) {
  const [workRandom, faultRandom] = [seededRandom(seed), seededRandom(~seed)];
  const folder = mkdtempSync(join(tmpdir(), 'nestwire-chaos-'));
  const ledger = join(folder, 'ledger');
  writeFileSync(ledger, '');
  const redis = await RedisServer.start();
  let launches = 0;
  const launch = () =>
    startProgram('programs/provider', {
      name: `p${++launches}`,
      ledger,
      store,
      redisPort: redis.port,
    });
  const fleet = await Promise.all(
    Array.from({ length: PROVIDERS }, async () => {
      const { child, ready: port } = await launch();
      return { child, relay: await Relay.start(port), busy: Promise.resolve() };
    }),
  );
  const addresses = fleet.map(({ relay }) => relay.address);
  const client = new WireClient({
    addresses,
    retries: 5,
    checksum: true,
    attemptTimeoutMs: 300,
    heartbeatMs: 250,
    timeoutMs: TIMEOUT_MS,
    connectTimeoutMs: 1000,
  });

  const faults: Record<string, number> = {};
  function strike(fault: (typeof FAULTS)[number]) {
    faults[fault] = (faults[fault] ?? 0) + 1;
    const target = fleet[Math.floor(faultRandom() * PROVIDERS)];
    const direction = faultRandom() < 0.5 ? 'request' : 'reply';
    const share = faultRandom();
    const pauseMs = 100 + share * 1200;
    const damage = (chunk: Buffer) => ((chunk[Math.floor(share * chunk.length)] ^= 0x10), chunk);
    const inTurn = (action: () => Promise<unknown>) =>
      (target.busy = target.busy.then(action).then(() => undefined));
    if (fault === 'cut') target.relay.cut();
    else if (fault === 'lose reply') target.relay.once('reply', () => 'cut');
    else if (fault === 'corrupt') target.relay.once(direction, damage);
    else if (fault === 'delay') target.relay.once(direction, (chunk) => sleep(pauseMs, chunk));
    else if (fault === 'flush') void redis.admin.flushall();
    else if (fault === 'SIGSTOP')
      void inTurn(
        async () =>
          target.child.kill(fault) && sleep(pauseMs).then(() => target.child.kill('SIGCONT')),
      );
    else
      void inTurn(() =>
        stop(target.child)
          .then(launch)
          .then(({ child, ready }) => ((target.child = child), (target.relay.targetPort = ready))),
      );
  }

  const results: Result[] = [];
  try {
    await client.ping();
    await repeat(calls, IN_FLIGHT, async (id) => {
      if (id > 0 && id % faultEvery === 0) strike(FAULTS[(id / faultEvery - 1) % FAULTS.length]);
      const job = {
        id,
        ms: workRandom() < 0.5 ? 0 : workRandom() * 20,
        fails: workRandom() < 0.05,
      };
      const told = firstValueFrom(client.send('work', job)).then(
        (reply): Result => ({ told: 'reply', ...reply }),
        (error): Result =>
          error.message === 'Declined'
            ? { told: 'declined', id: error.details.id }
            : { told: error.outcome },
      );
      results[id] = await Promise.race([
        told,
        sleep(4 * TIMEOUT_MS, { told: 'nothing' } as const, { ref: false }),
      ]);
    });
    // Whatever is still held up anywhere gets its chance to run a second time.
    await Promise.all([sleep(1500), ...fleet.map(({ busy }) => busy)]);
    await Promise.all(fleet.map(({ child }) => stop(child, 'SIGTERM')));
    return { faults, ...audit(results, readFileSync(ledger, 'utf8')) };
  } finally {
    for (const { relay } of fleet) relay.close();
    await Promise.all([client.close(), redis.close(), ...fleet.map(({ child }) => stop(child))]);
    rmSync(folder, { recursive: true });
  }
}

function audit(results: Result[], ledger: string) {
  const runs = results.map(() => [] as string[]);
  for (const [id, name] of ledger
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split(' ')))
    runs[Number(id)].push(name);
  const told: Record<string, number> = {};
  const violations = results.flatMap((result, id) => {
    told[result.told] = (told[result.told] ?? 0) + 1;
    const isAnswered = result.told === 'reply' || result.told === 'declined';
    const problems = {
      'ran twice': runs[id].length > 1,
      'never settled': result.told === 'nothing',
      'ran, though reported as not run': result.told === 'not-run' && runs[id].length > 0,
      'did not run, though reported as run':
        (isAnswered || result.told === 'ran') && runs[id].length === 0,
      'got the wrong reply':
        isAnswered &&
        (result.id !== id || (result.told === 'reply' && !runs[id].includes(result.name!))),
    };
    return Object.entries(problems).flatMap(([problem, isSo]) =>
      isSo ? [`call ${id} ${problem}`] : [],
    );
  });
  return { told, violations };
}
