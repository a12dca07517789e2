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

/** ioredis resends unanswered commands after a reconnect, so each script is safe to run twice. */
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

/** Runs scripts within a time limit. Left alone, ioredis would queue them for over a minute. */
export class ScriptRunner {
  /** For each server that has been too slow, until it answers again. */
  private readonly breakers = new Map<string, Breaker>();

  constructor(
    readonly redis: RedisClient,
    private readonly timeoutMs: number,
  ) {
    if (typeof (redis as Partial<RedisClient> | undefined)?.callBuffer !== 'function') {
      throw new TypeError('The first argument must be an ioredis Redis or Cluster.');
    }
  }

  /** Strings come back as Buffers. `onAbandoned` is called if the script failed but may have run. */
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

  /** Like `insist`, but with the script's text, so that it works even if this process never reads the reply. */
  post(script: Script, keys: string[], args: Argument[]): Promise<unknown> {
    const sent = this.send('evalBuffer', [script.lua, ...parametersOf(keys, args)]);
    return this.withinLimit(sent, this.serverOf(keys));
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
          // ioredis attaches the command, whose arguments are keys and payloads.
          reject(redisFailure(error.message));
        },
      );
    });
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
   * With `enableAutoPipelining`, ioredis before 6.2 drops the command's name from a `callBuffer`, and
   * on a cluster it groups scripts by their text instead of their keys. This avoids both.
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

/** Braces would change a key's cluster slot, and `*` or `?` what a scan finds. */
function readPrefix(value: unknown): string {
  if (typeof value === 'string' && /^[\w.:/@-]{1,100}$/.test(value)) return value.replace(/:$/, '');
  throw new OptionError('must have 1 to 100 letters, digits or any of _ . : / @ -');
}
