import type { Rotation, Session, SessionRef, SessionStore } from '../auth/index.js';
import { digest, resolveOptions } from '../core/index.js';
import {
  LUA_NOW,
  REDIS_SCHEMA,
  type RedisClient,
  type RedisOptions,
  Script,
  ScriptRunner,
} from './scripts.js';

const MAX_SESSIONS_PER_USER = 100;

// A user has two keys in one cluster slot. KEYS[1] is a sorted set of session ids by expiry.
// KEYS[2] is a hash from id to "1 <ttl> <refresh hash> <claims as JSON>". ARGV[1] is the id.
const SESSIONS = `${LUA_NOW}
local function drop(id)
  redis.call('ZREM', KEYS[1], id)
  redis.call('HDEL', KEYS[2], id)
end
local function slide(ttl)
  redis.call('ZADD', KEYS[1], now + ttl, ARGV[1])
  for _, key in ipairs({KEYS[1], KEYS[2]}) do
    if redis.call('PTTL', key) < tonumber(ttl) then redis.call('PEXPIRE', key, ttl) end
  end
end
local function read()
  if tonumber(redis.call('ZSCORE', KEYS[1], ARGV[1]) or 0) <= now then return nil end
  return string.match(redis.call('HGET', KEYS[2], ARGV[1]) or '', '^1 (%d+) (%S+) (.*)$')
end
local function write(ttl, refresh, claims)
  redis.call('HSET', KEYS[2], ARGV[1], '1 ' .. ttl .. ' ' .. refresh .. ' ' .. claims)
  slide(ttl)
end`;

/** Also drops the user's expired sessions, and those nearest to expiry beyond the limit. ARGV: id, ttl, refresh hash, claims. */
const CREATE = new Script(`${SESSIONS}
if read() then return end
for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now)) do drop(id) end
for _, id in ipairs(redis.call('ZRANGE', KEYS[1], 0, -${MAX_SESSIONS_PER_USER})) do drop(id) end
write(ARGV[2], ARGV[3], ARGV[4])`);

// If Redis is full, or short of replicas, extending the session fails. The pcall ignores that, so that
// users who are signed in stay so.
const TOUCH = new Script(`${SESSIONS}
local ttl = read()
if not ttl then return 0 end
pcall(slide, ttl)
return 1`);

/**
 * Replaces the refresh token's hash. Presenting any other than the current one means that an old token is
 * being reused, perhaps by a thief, so the session ends. The exception is when the next hash is there
 * already: ioredis has then resent this script. ARGV: id, the hash presented, the next hash.
 */
const ROTATE = new Script(`${SESSIONS}
local ttl, refresh, claims = read()
if refresh ~= ARGV[2] and refresh ~= ARGV[3] then return drop(ARGV[1]) end
write(ttl, ARGV[3], claims)
return claims`);

/**
 * Takes back a rotation that timed out, so that the old token works again. It does nothing if the session
 * has rotated since, or if a second refresh has been given the new token. KEYS and ARGV: the rotation's.
 */
const UNDO_ROTATION = new Script(`${SESSIONS}
local ttl, refresh, claims = read()
local isShared = KEYS[3] and string.find(redis.call('GET', KEYS[3]) or '', ' shared$')
if refresh == ARGV[3] and not isShared then write(ttl, ARGV[2], claims) end`);

/**
 * Like ROTATE, but for `refreshReuseMs` the old token may be presented again, as when two browser tabs
 * refresh at once. The second tab is given the first one's salt, from which it derives the same new token.
 *
 * KEYS[3] holds the latest rotation for that long: "1 <hash presented> <next hash> <salt>", with " shared"
 * added once a second refresh has been given the salt. ARGV: id, the hash presented, the next hash, the
 * salt, `refreshReuseMs`.
 */
const ROTATE_REUSABLY = new Script(`${SESSIONS}
local ttl, refresh, claims = read()
if refresh == ARGV[2] then
  write(ttl, ARGV[3], claims)
  redis.call('SET', KEYS[3], table.concat({'1', ARGV[2], ARGV[3], ARGV[4]}, ' '), 'PX', ARGV[5])
end
if refresh == ARGV[2] or refresh == ARGV[3] then return {claims, ARGV[4]} end
local presented, nextHash, salt, rest = string.match(redis.call('GET', KEYS[3]) or '', '^1 (%S+) (%S+) (%S+)(.*)$')
if presented ~= ARGV[2] or nextHash ~= refresh then return drop(ARGV[1]) end
if rest == '' then redis.call('APPEND', KEYS[3], ' shared') end
return {claims, salt}`);

const END = new Script(`${SESSIONS}
drop(ARGV[1])`);

const END_ALL = new Script(`redis.call('DEL', KEYS[1], KEYS[2])`);

/**
 * Keeps sessions in Redis, so that a sign-out holds in every service on that Redis and prefix.
 *
 * @example
 * ```ts
 * import { RedisSessionStore } from 'nestwire/redis';
 *
 * WireAuthModule.forRoot({
 *   secret: process.env.JWT_SECRET,
 *   sessions: new RedisSessionStore(redis),
 * });
 * ```
 */
export class RedisSessionStore implements SessionStore {
  private readonly prefix: string;
  private readonly scripts: ScriptRunner;

  constructor(redis: RedisClient, options?: RedisOptions) {
    const { prefix, timeoutMs } = resolveOptions('RedisSessionStore', options, REDIS_SCHEMA);
    this.prefix = prefix;
    this.scripts = new ScriptRunner(redis, timeoutMs);
  }

  async create({ sub, id, ttlMs, refreshHash, claims }: Session): Promise<void> {
    await this.scripts.run(CREATE, this.keysOf(sub), [id, ttlMs, refreshHash, claims]);
  }

  async touch({ sub, id }: SessionRef): Promise<boolean> {
    return Number(await this.scripts.run(TOUCH, this.keysOf(sub), [id])) === 1;
  }

  async rotate(
    { sub, id }: SessionRef,
    presentedHash: string,
    nextHash: string,
  ): Promise<string | undefined> {
    const args = [id, presentedHash, nextHash];
    return (await this.runRotation<Buffer>(ROTATE, this.keysOf(sub), args))?.toString();
  }

  async rotateReusably(
    { sub, id }: SessionRef,
    { presentedHash, nextHash, salt, reuseMs }: Rotation,
  ): Promise<{ claims: string; salt: string } | undefined> {
    const keys = [...this.keysOf(sub), `${this.userKey(sub)}:rotation:${id}`];
    const args = [id, presentedHash, nextHash, salt, reuseMs];
    const reply = await this.runRotation<Buffer[]>(ROTATE_REUSABLY, keys, args);
    return reply ? { claims: reply[0].toString(), salt: reply[1].toString() } : undefined;
  }

  async end({ sub, id }: SessionRef): Promise<void> {
    await this.scripts.run(END, this.keysOf(sub), [id]);
  }

  async endAll(sub: string): Promise<void> {
    await this.scripts.run(END_ALL, this.keysOf(sub), []);
  }

  private runRotation<Reply>(
    script: Script,
    keys: string[],
    args: (string | number)[],
  ): Promise<Reply | null> {
    // The rotation has timed out, but Redis may have run it. The user never got the new token, and will
    // try the old one again. That would look like a stolen token and end the session, so it is undone.
    // That next try may be waiting already, and would overtake a script that has to be loaded first.
    const undo = (): void => {
      this.scripts.post(UNDO_ROTATION, keys, args).catch(() => undefined);
    };
    return this.scripts.run(script, keys, args, undo);
  }

  private keysOf(sub: string): string[] {
    return [`${this.userKey(sub)}:expiries`, `${this.userKey(sub)}:sessions`];
  }

  private userKey(sub: string): string {
    return `${this.prefix}:user:{${digest(sub)}}`;
  }
}
