import { LUA_NOW, Script } from './scripts.js';

// A record is a hash: v (its format), sequence, fingerprint, owner, state (running, done or free),
// lease (when the owner's lease ends) and outcome.

// A token that a flush removes, and the replication id, which a restart or a failover changes:
// after those, Redis may hold an older copy of the data, token and all.
const EPOCH = `
local function epoch(key)
  local info = redis.pcall('INFO', 'replication')
  local history = type(info) == 'string' and string.match(info, 'master_replid:(%x+)') or ''
  return (redis.call('GET', key) or '') .. history
end`;

const RETURN_UNLESS_OWNER = `
local owner, state, sequence = unpack(redis.call('HMGET', KEYS[1], 'owner', 'state', 'sequence'))
if owner ~= ARGV[1] or state ~= 'running' then return 0 end`;

/** KEYS: the epoch. ARGV: a token, used if there is none. */
export const READ_EPOCH = new Script(`${EPOCH}
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('SET', KEYS[1], ARGV[1]) end
return epoch(KEYS[1])`);

/** KEYS: the record, the epoch. ARGV: owner, lease, lifetime, sequence, fingerprint, expected epoch. */
export const CLAIM = new Script(`${EPOCH}
if ARGV[6] ~= '' and ARGV[6] ~= epoch(KEYS[2]) then return {'other-store'} end
${LUA_NOW}
local v, sequence, fingerprint, owner, state, lease =
  unpack(redis.call('HMGET', KEYS[1], 'v', 'sequence', 'fingerprint', 'owner', 'state', 'lease'))
if v then
  if v ~= '1' then return redis.error_reply('an idempotency record is from a later release') end
  if ARGV[4] < sequence then return {'superseded'} end
  if ARGV[4] == sequence and state ~= 'free' then
    if fingerprint ~= ARGV[5] then return {'conflict'} end
    if state == 'done' then return {'done', redis.call('HGET', KEYS[1], 'outcome')} end
    if owner == ARGV[1] then return {'claimed'} end
    return {now < tonumber(lease) and 'running' or 'abandoned'}
  end
end
-- The first write is the one that Redis refuses when it is out of memory.
local written = redis.pcall('HSET', KEYS[1], 'v', '1', 'sequence', ARGV[4], 'fingerprint', ARGV[5],
  'owner', ARGV[1], 'state', 'running', 'lease', now + ARGV[2])
if type(written) == 'table' then return string.find(written.err, 'OOM') and {'full'} or written end
redis.call('HDEL', KEYS[1], 'outcome')
redis.call('PEXPIRE', KEYS[1], ARGV[2] + ARGV[3])
return {'claimed'}`);

/** KEYS: the record. ARGV: owner, lease, lifetime. */
export const RENEW = new Script(`${RETURN_UNLESS_OWNER}${LUA_NOW}
redis.call('PEXPIRE', KEYS[1], ARGV[2] + ARGV[3])
redis.call('HSET', KEYS[1], 'lease', now + ARGV[2])
return 1`);

/** KEYS: the record. ARGV: owner, lifetime, and the outcome if it is to be kept. */
export const COMPLETE = new Script(`${RETURN_UNLESS_OWNER}
redis.call('PEXPIRE', KEYS[1], ARGV[2])
redis.call('HSET', KEYS[1], 'state', 'done')
if ARGV[3] then redis.call('HSET', KEYS[1], 'outcome', ARGV[3]) end
return 1`);

/** KEYS: the record. ARGV: owner. */
export const RELEASE = new Script(`${RETURN_UNLESS_OWNER}
if sequence == '' then redis.call('DEL', KEYS[1]) else redis.call('HSET', KEYS[1], 'state', 'free') end
return 1`);
