import { LUA_NOW, Script } from './scripts.js';

// A record is a hash with these fields:
//
//   v             The format, which is 1.
//   sequence      For a retry's record, which call of the client's slot it is for. Empty for a key.
//   fingerprint   A digest of the request.
//   owner         The claim that holds the record. It is emptied to abandon the record.
//   state         running, done, or free (released, but kept so that its sequence is remembered).
//   lease         When the owner's lease ends, by Redis's clock.
//   outcome       The answer. Read it only if the state is done: a reused slot still has the last call's.
//   sent          Only if a guard changed the payload. Release 0.1 compares the digest of the changed
//                 payload, so `fingerprint` holds that, and this holds the digest of what was sent.
//   wasAbandoned  Only after a takeover. If the new run is released, the first may still have taken
//                 effect, so the record goes back to being abandoned and is not deleted.
//
// Release 0.1 ignores the last two.

// If Redis has lost the record of a first attempt, the resend would look new, and would run again. So
// a resend names the epoch in which it was first sent, and the epoch changes whenever records may have
// been lost. It has two parts. One is a random token in a key, which a flush removes. The other is the
// replication id. It is needed because after a restart or a failover Redis may hold an older copy of
// the data, which has the token but not the latest claims.
//
// Where INFO is refused, a script cannot read the replication id. It then looks at the memory address
// of a Lua table, which address space randomisation makes different in each Redis process. If that is
// not the address that was last seen, the script replaces the token. It does not add the address to the
// epoch, since providers of release 0.1 on the same Redis read only the token, and must notice too.
const EPOCH = `
local function replicationId()
  local info = redis.pcall('INFO', 'replication')
  return type(info) == 'string' and string.match(info, 'master_replid:(%x+)')
end
local function epoch(tokenKey, processKey)
  local token, history = redis.call('GET', tokenKey), replicationId()
  if history or not token then return (token or '') .. (history or '') end
  if not processKey then return false end
  local process = '1 ' .. redis.sha1hex(tostring(redis))
  if redis.call('GET', processKey) ~= process then
    token = redis.sha1hex(token .. process .. table.concat(redis.call('TIME')))
    redis.call('SET', tokenKey, token)
    redis.call('SET', processKey, process)
  end
  return token
end`;

// Compares two sequences of 16 hex digits, half by half. Lua's `<` on strings follows the server's
// locale, in which "aa" may come after "ff", as in Danish. And its numbers cannot hold 64 bits.
const IS_BEFORE = `
local function isBefore(one, other)
  if one == other or other == '' then return false end
  if one == '' then return true end
  local high, otherHigh = tonumber(one:sub(1, 8), 16), tonumber(other:sub(1, 8), 16)
  if high ~= otherHigh then return high < otherHigh end
  return tonumber(one:sub(9), 16) < tonumber(other:sub(9), 16)
end`;

const RETURN_UNLESS_OWNER = `
local owner, state, sequence = unpack(redis.call('HMGET', KEYS[1], 'owner', 'state', 'sequence'))
if owner ~= ARGV[1] or state ~= 'running' then return 0 end`;

/**
 * Tries what the other scripts depend on. KEYS: any one, so that a cluster can route it. Returns two
 * flags, each 1 or 0: whether a script may use INFO, and whether it may use TIME. It fails without cjson.
 */
export const CHECK_COMMANDS = new Script(`${EPOCH}
cjson.decode('[]')
return {replicationId() and 1 or 0, redis.pcall('TIME').err and 0 or 1}`);

/**
 * Returns the epoch. KEYS: the token's key and, optionally, the process's key. ARGV: a token to store if
 * there is none. It returns nil if INFO is refused and the process's key was not passed: call it again
 * with both.
 */
export const READ_EPOCH = new Script(`${EPOCH}
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('SET', KEYS[1], ARGV[1]) end
return epoch(KEYS[1], KEYS[2])`);

/** KEYS: any. Returns how many of them this one server has. */
export const COUNT_KEYS = new Script(`return redis.call('EXISTS', unpack(KEYS))`);

// CLAIM and COMPLETE serve a whole batch, and take its fields as one JSON text. A batch of 32 claims has
// 224 fields, and ioredis would take longer to send them as arguments than Redis takes to parse the JSON.
// A number that is only passed on to a command comes as a string, so that Lua need not format it.

/** CLAIM gives a state as its index in this list. */
export const CLAIM_STATES = [
  'claimed',
  'running',
  'done',
  'abandoned',
  'conflict',
  'superseded',
  'other-store',
  'full',
] as const;

/**
 * Makes several claims. They are all on one server, and a flush or a restart hits all of that server's
 * shards, so the epoch of one shard is checked for the whole batch.
 *
 * KEYS: the token's key and the process's key, if any claim expects an epoch; then each claim's record.
 *
 * ARGV: the lease, and a flat JSON list with seven fields for each claim: owner, sequence, fingerprint,
 * legacy fingerprint, time to live, expected epoch, and whether to take an abandoned record over.
 *
 * Returns, for each claim, one of: an index into `CLAIM_STATES`; the stored outcome; or a list that holds
 * the text of an error, which fails that claim alone.
 */
export const CLAIM = new Script(`${EPOCH}${IS_BEFORE}${LUA_NOW}
local CLAIMED, RUNNING, DONE, ABANDONED, CONFLICT, SUPERSEDED, OTHER_STORE, FULL = 0, 1, 2, 3, 4, 5, 6, 7
local leaseEnd = string.format('%.0f', now + ARGV[1])
local actualEpoch, onReplica

local function claim(key, owner, sequence, fingerprint, legacy, ttl, expectedEpoch, mayTakeOver)
  if expectedEpoch ~= '' then
    actualEpoch = actualEpoch or epoch(KEYS[1], KEYS[2])
    if expectedEpoch ~= actualEpoch then return OTHER_STORE end
  end
  local old = redis.pcall('HMGET', key, 'v', 'sequence', 'state')
  if old.err then return {old.err} end
  if old[1] and old[1] ~= '1' then return {'an idempotency record is from a later release'} end
  if old[1] and isBefore(sequence, old[2]) then return SUPERSEDED end
  -- Out of memory, Redis refuses a script's HSET only if nothing was written before. So this comes first.
  local written
  if old[1] and sequence == old[2] and old[3] ~= 'free' then
    local stored, sent, holder, lease = unpack(redis.call('HMGET', key, 'fingerprint', 'sent', 'owner', 'lease'))
    if (sent or stored) ~= fingerprint then return CONFLICT end
    if old[3] == 'done' then return redis.call('HGET', key, 'outcome') or DONE end
    if holder == owner then return CLAIMED end
    if now < tonumber(lease) then return RUNNING end
    if not mayTakeOver then return ABANDONED end
    written = redis.pcall('HSET', key, 'owner', owner, 'lease', leaseEnd, 'wasAbandoned', '1')
  elseif legacy == '' then
    written = redis.pcall('HSET', key, 'v', '1', 'sequence', sequence, 'state', 'running',
      'owner', owner, 'lease', leaseEnd, 'fingerprint', fingerprint)
  else
    written = redis.pcall('HSET', key, 'v', '1', 'sequence', sequence, 'state', 'running',
      'owner', owner, 'lease', leaseEnd, 'fingerprint', legacy, 'sent', fingerprint)
  end
  if type(written) == 'table' then
    if string.find(written.err, 'READONLY') then onReplica = written end
    return string.find(written.err, 'OOM') and FULL or {written.err}
  end
  redis.call('PEXPIRE', key, ttl)
  return CLAIMED
end

local results, fields = {}, cjson.decode(ARGV[2])
local count = #fields / 7
for index = 1, count do
  results[index] = claim(KEYS[#KEYS - count + index], unpack(fields, 7 * index - 6, 7 * index))
end
-- After a failover this may be a replica. Fail the whole command, or reconnectOnError is not asked.
return onReplica or results`);

/** Extends a lease. KEYS: the record. ARGV: owner, lease, lifetime. */
export const RENEW = new Script(`${RETURN_UNLESS_OWNER}${LUA_NOW}
redis.call('PEXPIRE', KEYS[1], ARGV[2] + ARGV[3])
redis.call('HSET', KEYS[1], 'lease', now + ARGV[2])
return 1`);

/**
 * Ends several runs. KEYS: the records. ARGV: a JSON list with, for each, owner, lifetime and the length
 * of the outcome, which is 0 if it is not kept; and the outcomes, end to end.
 */
export const COMPLETE = new Script(`${LUA_NOW}
local fields, offset, hasWritten = cjson.decode(ARGV[1]), 0, false
for index = 1, #KEYS do
  local key, owner, lifetime, length = KEYS[index], unpack(fields, 3 * index - 2, 3 * index)
  local outcome = string.sub(ARGV[2], offset + 1, offset + length)
  offset = offset + length
  local record = redis.pcall('HMGET', key, 'owner', 'state', 'sequence', 'lease')
  if record[1] == owner and record[2] == 'running' then
    -- A retry's record under a live lease already expires late enough, so it can skip the PEXPIRE.
    -- The first of a batch never does: out of memory, Redis allows the HSET only after another write.
    if not hasWritten or record[3] == '' or now >= tonumber(record[4]) then
      redis.call('PEXPIRE', key, lifetime)
      hasWritten = true
    end
    redis.call('HSET', key, 'state', 'done', 'outcome', outcome)
    if outcome == '' then redis.call('HDEL', key, 'outcome') end
  end
end`);

/**
 * Frees a record whose run left no effect. A key's is deleted. A retry's is only marked as free, so that
 * a late attempt of an earlier call in its slot is still turned away. KEYS: the record. ARGV: owner.
 */
export const RELEASE = new Script(`${RETURN_UNLESS_OWNER}
-- Out of memory, Redis allows an HSET only after another write. It always allows an HDEL.
redis.call('HDEL', KEYS[1], 'outcome')
if redis.call('HEXISTS', KEYS[1], 'wasAbandoned') == 1 then
  redis.call('HSET', KEYS[1], 'owner', '', 'lease', 0)
elseif sequence == '' then
  redis.call('DEL', KEYS[1])
else
  redis.call('HSET', KEYS[1], 'state', 'free')
end
return 1`);

/** Ends a lease now, with no outcome. Its HDEL comes first for RELEASE's reason. KEYS: the record. ARGV: owner. */
export const ABANDON = new Script(`${RETURN_UNLESS_OWNER}
redis.call('HDEL', KEYS[1], 'outcome')
redis.call('HSET', KEYS[1], 'owner', '', 'lease', 0)
return 1`);

/** Deletes a record, unless its run is still going. KEYS: the record. */
export const FORGET = new Script(`${LUA_NOW}
local state, lease = unpack(redis.call('HMGET', KEYS[1], 'state', 'lease'))
if state == 'running' and now < tonumber(lease) then return 'running' end
return redis.call('DEL', KEYS[1]) == 1 and 'forgotten' or 'absent'`);
