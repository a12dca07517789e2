// A client's real channel, calls, pool, ejection and balancer, against simulated providers.
import { vi } from 'vitest';
import {
  BALANCERS,
  type BalancerName,
  ClientChannel,
  Discovery,
  type EncodedCall,
  now,
  ProviderPool,
  type Random,
  RequestCall,
  type ServiceInstance,
} from '../../packages/core/index.js';
import { seededRandom } from '../support/random.js';
import { network, type Response } from './simulated-dialer.js';

const SERVICE = { name: 'work', group: '', version: '' };
const ignore = () => undefined;

export interface Arrival {
  readonly provider: number;
  readonly pattern: string;
  /** How far the run has come, from 0 to 1. */
  readonly progress: number;
  /** What this call would take at a healthy provider. */
  readonly workMs: number;
  readonly random: Random;
}

export interface Scenario {
  /** Default: four equals. The first provider is the one that is watched. */
  readonly weights?: readonly number[];
  /** The first provider is listed only from this progress on. */
  readonly joinsAt?: number;
  readonly patterns?: readonly string[];
  /** Undefined for a healthy answer. */
  readonly respond: (arrival: Arrival) => Response | undefined;
}

export interface Traffic {
  readonly perSecond: number;
  readonly calls: number;
  readonly timeoutMs: number;
  readonly workMs: (random: Random) => number;
}

export interface CallResult {
  readonly pattern: string;
  readonly progress: number;
  /** The provider that it was sent to first. */
  provider?: number;
  isAnswered: boolean;
  latencyMs: number;
}

/** Needs a virtual clock, and `Dialer` mocked. A seed gives every balancer the same calls. */
export async function simulate(
  name: BalancerName,
  { weights = [1, 1, 1, 1], joinsAt = 0, patterns = ['work'], respond }: Scenario,
  traffic: Traffic,
  seed: number,
) {
  const arrivals = seededRandom(seed);
  const random = seededRandom(seed + 1e6);
  const fleet = weights.map((weight, at) => ({ ...SERVICE, host: 'p', port: at + 1, weight }));
  const { channel, announce } = openChannel(name, seededRandom(seed + 2e6));
  const results: CallResult[] = [];
  network.respond = (provider, head) => {
    const result = results[Number(head)];
    result.provider ??= provider;
    const workMs = traffic.workMs(random);
    return respond({ ...result, provider, workMs, random }) ?? { afterMs: workMs };
  };

  announce(fleet.slice(1));
  let dueAt = now();
  for (let index = 0; index < traffic.calls; index++) {
    if (index === Math.floor(joinsAt * traffic.calls)) announce(fleet);
    dueAt -= (Math.log(1 - arrivals()) * 1000) / traffic.perSecond;
    await advance(dueAt - now());
    const pattern = patterns[Math.floor(arrivals() * patterns.length)];
    const result = { pattern, progress: index / traffic.calls, isAnswered: false, latencyMs: 0 };
    results.push(result);
    send(channel, result, index, traffic.timeoutMs);
  }
  await advance(traffic.timeoutMs + 1);
  await channel.close();
  network.clock.stop();
  return results;
}

function openChannel(name: BalancerName, random: Random) {
  let announce: (instances: ServiceInstance[]) => void = ignore;
  const watch = (_: unknown, onChange: typeof announce) => {
    announce = onChange;
    return { close: async () => undefined };
  };
  const settings = {
    balancer: BALANCERS[name](random),
    connectTimeoutMs: 2000,
    busyWaitMs: undefined,
    maxMessageBytes: 1024,
  };
  const listener: any = new Proxy({}, { get: () => ignore });
  const pool = new ProviderPool(new Discovery({ watch }, SERVICE), settings as never, listener);
  pool.start();
  const channel = new ClientChannel(pool, settings);
  // Nothing stalls on a virtual clock, and watching for it would take most of the run.
  Object.assign(channel.clock, { maxSleepMs: Infinity });
  return { channel, announce };
}

function send(channel: ClientChannel, result: CallResult, index: number, timeoutMs: number) {
  const encoded: EncodedCall = {
    kind: 'request',
    pattern: result.pattern,
    hashKey: undefined,
    codec: 0,
    head: Buffer.from(String(index)),
    payload: Buffer.alloc(0),
    flags: 0,
    upload: undefined,
    timeoutMs,
    attemptTimeoutMs: Infinity,
    retries: 0,
    renewTimeoutMs: () => timeoutMs,
  };
  const startedAt = now();
  const end = (isAnswered: boolean) =>
    Object.assign(result, { isAnswered, latencyMs: now() - startedAt });
  const listener = { onReply: () => end(true), onFailure: () => end(false) };
  new RequestCall(channel, encoded, listener).start();
}

/** The pool's probes are async, so they are given their turn. */
async function advance(ms: number) {
  if (ms >= 1) vi.advanceTimersByTime(Math.floor(ms));
  await Promise.resolve();
}
