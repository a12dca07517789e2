import { hash } from 'node:crypto';
import type { ChainableCommander, Cluster, Redis } from 'ioredis';
import { duration, type Numeric, optional, OptionError } from '../core/index.js';
import { Breaker, masterOf } from './breaker.js';
import { conceal } from './concealed-argument.js';

/** The application's own ioredis client. nestwire never closes it. */
export type RedisClient = Redis | Cluster;

export interface RedisOptions {
  /** What every key starts with. Default: `nestwire`. */
  prefix?: string;
  /** How long one operation may take. Default: 2 s. */
  timeoutMs?: Numeric;
}

export const REDIS_SCHEMA = {
  prefix: optional(readPrefix, 'nestwire'),
  timeoutMs: optional(duration(1), 2000),
};

/** Lua for Redis's own clock in milliseconds, so that no lease depends on a client's. */
export const LUA_NOW = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/**
 * A Lua script. Each must be safe to run twice: if the connection drops after Redis has run a command
 * and before its reply arrives, ioredis sends the command again when it has reconnected.
 */
export class Script {
  readonly sha: string;

  constructor(readonly lua: string) {
    this.sha = hash('sha1', lua);
  }
}

type Argument = string | number | Buffer;

/** ioredis has these two methods, but no types for them. */
type ScriptCommand = 'evalBuffer' | 'evalshaBuffer';
type ScriptCommands<Result> = Record<ScriptCommand, (...args: Argument[]) => Result>;

/**
 * Runs scripts within a time limit. While Redis is down, ioredis by itself would keep them waiting for
 * over a minute.
 *
 * A timeout does not take a command back. For example, Redis is frozen for 5 s, so a claim times out
 * after 2 s and its call is refused; then Redis thaws, and runs the claim. The three ways to send a script
 * differ in what they do about that:
 *
 * - `run` is for work that is useless if late. It fails at once while Redis is not answering, and tells
 *   the caller when there may be something to undo.
 * - `insist` is for a write that is still useful if late, such as a call's outcome. It is always sent.
 * - `post` is for such a write that may be the last thing this process does, such as a release.
 */
export class ScriptRunner {
  /** By address. A server has one only from its first timeout until it answers again. */
  private readonly breakers = new Map<string, Breaker>();

  constructor(
    readonly redis: RedisClient,
    private readonly timeoutMs: number,
  ) {
    if (typeof (redis as Partial<RedisClient> | undefined)?.callBuffer !== 'function') {
      throw new TypeError('The first argument must be an ioredis Redis or Cluster.');
    }
  }

  /**
   * Strings come back as Buffers. If the script was sent and then timed out or failed, Redis may have
   * run it all the same. `onAbandoned` is then called, as soon as ioredis is done with the command.
   */
  run<Reply>(
    script: Script,
    keys: string[],
    args: Argument[],
    onAbandoned?: () => void,
  ): Promise<Reply> {
    const server = this.serverOf(keys);
    if (this.breakers.get(server)?.mayTry() === false)
      return Promise.reject(new Error('Redis is not answering.'));
    return this.withinLimit(this.evaluate(script, keys, args), server, onAbandoned);
  }

  /** Like `run`, but it is queued even while Redis is not answering, for a write that is useful even if late. */
  insist<Reply>(script: Script, keys: string[], args: Argument[]): Promise<Reply> {
    return this.withinLimit(this.evaluate(script, keys, args), this.serverOf(keys));
  }

  /**
   * Like `insist`, but it sends the script's text and not its hash. Redis may answer a hash with NOSCRIPT,
   * and a provider that is shutting down would no longer be there to send the text.
   *
   * If too many commands are overdue, it goes only as a probe. Each event that waits for a frozen Redis repeats
   * the release of its failed claim, and those would pile up in ioredis for as long as the outage lasts.
   */
  post(script: Script, keys: string[], args: Argument[]): Promise<unknown> {
    const server = this.serverOf(keys);
    const breaker = this.breakers.get(server);
    if (breaker?.isFull && !breaker.mayTry())
      return Promise.reject(new Error('Redis is not answering.'));
    const sent = this.send('evalBuffer', [script.lua, ...parametersOf(keys, args)]);
    return this.withinLimit(sent, server);
  }

  /** The servers that hold data: every master of a cluster, or the one. */
  async masters(): Promise<Redis[]> {
    if (!('nodes' in this.redis)) return [this.redis];
    await this.withinLimit(this.redis.ping());
    return this.redis.nodes('master');
  }

  withinLimit<Reply>(
    operation: Promise<Reply>,
    server: string = '',
    onAbandoned?: () => void,
  ): Promise<Reply> {
    return new Promise((resolve, reject) => {
      let isOverdue = false;
      const timer = setTimeout(() => {
        isOverdue = true;
        if (!this.breakers.has(server)) this.breakers.set(server, new Breaker());
        this.breakers.get(server)!.onOverdue();
        this.lookForNewMaster();
        reject(new Error(`Redis did not answer within ${this.timeoutMs} ms.`));
      }, this.timeoutMs);
      const settle = (hasFailed: boolean): void => {
        clearTimeout(timer);
        const breaker = this.breakers.get(server);
        breaker?.onSettled(isOverdue, hasFailed);
        if (breaker?.isHealthy) this.breakers.delete(server);
        if (isOverdue || hasFailed) onAbandoned?.();
      };
      operation.then(
        (reply) => {
          settle(false);
          resolve(reply);
        },
        (error: Error) => {
          settle(true);
          // Only the message is kept. ioredis's error holds the command, so logging it would show a reply.
          reject(redisFailure(error.message));
        },
      );
    });
  }

  /**
   * A cluster's master that freezes, or whose host vanishes, closes no connection. ioredis reads the map of
   * slots again only after an error, so it would go on sending there long after a replica had taken over.
   * It makes one such read at a time.
   */
  private lookForNewMaster(): void {
    const { redis } = this;
    if ('nodes' in redis && redis.status === 'ready') redis.refreshSlotsCache();
  }

  private serverOf([key = '']: readonly string[]): string {
    return 'nodes' in this.redis ? masterOf(this.redis, key) : '';
  }

  private async evaluate<Reply>(script: Script, keys: string[], args: Argument[]): Promise<Reply> {
    const rest = parametersOf(keys, args);
    try {
      return (await this.send('evalshaBuffer', [script.sha, ...rest])) as Reply;
    } catch (error) {
      if (!(error as Error).message.startsWith('NOSCRIPT')) throw error;
      return (await this.send('evalBuffer', [script.lua, ...rest])) as Reply;
    }
  }

  /**
   * Works around two faults of ioredis's `enableAutoPipelining`. Before 6.2 it drops the command's
   * name from a `callBuffer`, so this calls the command's own method. And on a cluster it picks a script's
   * pipeline by the script's text and not by its keys, so there each script gets a pipeline of its own.
   */
  private send(command: ScriptCommand, args: Argument[]): Promise<unknown> {
    const { redis } = this;
    if (!redis.isCluster || !redis.options.enableAutoPipelining) {
      return (redis as unknown as ScriptCommands<Promise<unknown>>)[command](...args);
    }
    const pipeline = redis.pipeline() as unknown as ScriptCommands<ChainableCommander>;
    return pipeline[command](...args)
      .exec()
      .then((results) => {
        const [error, reply] = results![0];
        if (error) throw error;
        return reply;
      });
  }
}

/** What follows the script in an `EVAL`. Keys stay readable: they hold only digests, ids and names. */
function parametersOf(keys: string[], args: Argument[]): Argument[] {
  return [keys.length, ...keys, ...args.map(conceal)];
}

/** The error to report for one that Redis gave. */
export function redisFailure(message: string): Error {
  return new Error(`Redis failed: ${message}${remedyFor(message)}`);
}

function remedyFor(message: string): string {
  if (!/READONLY/.test(message)) return '';
  return " The connection is to a replica, as it is after a failover behind one endpoint. Give ioredis reconnectOnError: (error) => error.message.includes('READONLY').";
}

/** Braces in a prefix would decide every key's cluster slot, and `*` or `?` would be wildcards in a SCAN. */
function readPrefix(value: unknown): string {
  if (typeof value === 'string' && /^[\w.:/@-]{1,100}$/.test(value)) return value.replace(/:$/, '');
  throw new OptionError('must have 1 to 100 letters, digits or any of _ . : / @ -');
}
