import { LUA_NOW, Script } from './scripts.js';

// A service is one hash. The field `epoch` holds a token that changes when the hash is lost. Each
// other field is a provider: the time that its lease ends, a space, and its record as JSON.

// `live` returns the records whose leases have not ended, and deletes the others.
const LIVE_RECORDS = `${LUA_NOW}
local isReadOnly = false
-- While Redis refuses writes, providers cannot renew their leases, so none is taken to have lapsed.
local function drop(field)
  isReadOnly = isReadOnly or type(redis.pcall('HDEL', KEYS[1], field)) == 'table'
  return not isReadOnly
end
local function live()
  local fields, records = redis.call('HGETALL', KEYS[1]), {}
  for index = 1, #fields, 2 do
    local ends, record = string.match(fields[index + 1], '^(%d+) (.*)$')
    if ends and (tonumber(ends) > now or not drop(fields[index])) then records[#records + 1] = record end
  end
  return records
end`;

/** ARGV: the provider's id, its record, the lease, the channel, an epoch to use if there is none. */
export const REGISTER = new Script(`${LIVE_RECORDS}
local before = redis.call('HGET', KEYS[1], ARGV[1])
-- Out of memory, Redis allows an HSET only after another write. It always allows an HDEL.
redis.call('HDEL', KEYS[1], ARGV[1])
redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f ', now + ARGV[3]) .. ARGV[2])
redis.call('HSETNX', KEYS[1], 'epoch', ARGV[5])
-- If the hash expired with its last lease, consumers would think that Redis was flushed. So it stays an hour.
local keep = ARGV[3] + 3600000
if redis.call('PTTL', KEYS[1]) < keep then redis.call('PEXPIRE', KEYS[1], keep) end
if not before then
  live()
  redis.pcall('PUBLISH', ARGV[4], '')
end`);

/** ARGV: the provider's id, the channel. */
export const DEREGISTER = new Script(`
if redis.call('HDEL', KEYS[1], ARGV[1]) == 1 then redis.pcall('PUBLISH', ARGV[2], '') end`);

/** ARGV: the most records to return. Returns the epoch, 1 if lapsed leases are included, then the records. */
export const LIST = new Script(`${LIVE_RECORDS}
local records = live()
return {redis.call('HGET', KEYS[1], 'epoch') or '', isReadOnly and 1 or 0,
  unpack(records, 1, math.min(#records, ARGV[1] + 0))}`);
