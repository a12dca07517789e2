import { setTimeout as sleep } from 'node:timers/promises';
import { startProgram, stop } from '../support/processes.js';
import { RedisServer } from '../support/redis-server.js';
import { Relay } from '../support/relay.js';

const PROVIDERS = 3;

/** They strike in this order, over and over. */
export const FAULTS = [
  'cut',
  'lose reply',
  'corrupt',
  'delay',
  'SIGSTOP',
  'Redis stall',
  'SIGKILL',
  'lose reply',
  'Redis restart',
  'rolling restart',
  'corrupt',
  'flush',
] as const;

/** Three provider processes, each behind a relay, with one Redis; and the faults that strike them. */
export async function startFleet(folder: string, store: string, random: () => number) {
  // Redis writes its log before it replies, so killing it loses nothing. Only a flush does.
  const redis = await RedisServer.start(['appendonly yes', 'appendfsync no']);
  let launches = 0;
  const launch = async () => {
    const name = `p${++launches}`;
    const settings = { name, chaosFolder: folder, store, redisPort: redis.port };
    return { name, ...(await startProgram('programs/provider', settings)) };
  };
  const providers = await Promise.all(
    Array.from({ length: PROVIDERS }, async () => {
      const { name, child, ready: port } = await launch();
      return { name, child, relay: await Relay.start(port), busy: Promise.resolve() };
    }),
  );
  const redisTurn = { busy: Promise.resolve() };
  const counts: Record<string, number> = {};
  /** When Redis lost its data, and which providers were killed with whatever they had taken. */
  const losses = { flushes: [] as number[], kills: [] as string[] };

  const inTurn = (target: { busy: Promise<void> }, action: () => Promise<unknown>) =>
    void (target.busy = target.busy.then(action).then(() => undefined));

  function strike(fault: (typeof FAULTS)[number]) {
    counts[fault] = (counts[fault] ?? 0) + 1;
    const target = providers[Math.floor(random() * PROVIDERS)];
    const direction = random() < 0.5 ? 'request' : 'reply';
    const share = random();
    const pauseMs = 100 + share * 1200;
    const damage = (chunk: Buffer) => ((chunk[Math.floor(share * chunk.length)] ^= 0x10), chunk);
    const freeze = async ({ child }: typeof target | typeof redis) => {
      child.kill('SIGSTOP');
      await sleep(pauseMs);
      child.kill('SIGCONT');
    };
    const replace = async (signal: NodeJS.Signals) => {
      await stop(target.child, signal);
      if (signal === 'SIGKILL') losses.kills.push(target.name);
      const { name, child, ready } = await launch();
      Object.assign(target, { name, child });
      target.relay.targetPort = ready;
    };
    const actions = {
      cut: () => target.relay.cut(),
      'lose reply': () => target.relay.once('reply', () => 'cut'),
      corrupt: () => target.relay.once(direction, damage),
      delay: () => target.relay.once(direction, (chunk) => sleep(pauseMs, chunk)),
      SIGSTOP: () => inTurn(target, () => freeze(target)),
      SIGKILL: () => inTurn(target, () => replace('SIGKILL')),
      'rolling restart': () => inTurn(target, () => replace('SIGTERM')),
      'Redis stall': () => inTurn(redisTurn, () => freeze(redis)),
      'Redis restart': () => inTurn(redisTurn, () => redis.kill().then(() => redis.launch())),
      flush: () =>
        inTurn(redisTurn, async () => {
          losses.flushes.push(Date.now());
          await redis.admin.flushall();
          losses.flushes.push(Date.now());
        }),
    };
    actions[fault]();
  }

  return {
    addresses: providers.map(({ relay }) => relay.address),
    counts,
    losses,
    strike,
    /** Lets the faults end, and the providers finish what they have taken. */
    async drain() {
      await Promise.all([sleep(1500), ...[redisTurn, ...providers].map(({ busy }) => busy)]);
      await Promise.all(providers.map(({ child }) => stop(child, 'SIGTERM')));
    },
    async close() {
      for (const { relay } of providers) relay.close();
      await Promise.all([redis.close(), ...providers.map(({ child }) => stop(child))]);
    },
  };
}
