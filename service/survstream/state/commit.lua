-- The one atomic write of a commit. Every check comes before the first write, because Redis does
-- not undo a script that fails halfway. A full Redis refuses a script at its first write only.
local state, cases, outbox, absent, journal, turn = unpack(KEYS)
local checksum, owner, outbox_limit = ARGV[1], ARGV[2], tonumber(ARGV[3])
local id_size, value_size, stamp_size = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local kept, gone = ARGV[7], ARGV[8]
local first_estimate = 12 + 2 * tonumber(ARGV[9])
local first_dropped = first_estimate + tonumber(ARGV[10])
local first_field = first_dropped + tonumber(ARGV[11])

-- Puts cases into one hash and takes them out of the other.
local function move(packed, size, into, out_of)
  local may_hold = redis.call('EXISTS', out_of) == 1
  for first = 1, #packed, 1000 * size do -- many to a command, which is quicker and logs less
    local entries, ids, count = {}, {}, 0
    for at = first, math.min(first + 999 * size, #packed), size do
      count = count + 1
      ids[count] = packed:sub(at, at + id_size - 1)
      entries[2 * count - 1] = ids[count]
      entries[2 * count] = packed:sub(at + id_size, at + size - 1)
    end
    redis.call('HSET', into, unpack(entries))
    if may_hold then redis.call('HDEL', out_of, unpack(ids)) end
  end
end

for i = 12, first_estimate - 1, 2 do
  local held = redis.call('HMGET', state, 'owner:' .. ARGV[i], 'offset:' .. ARGV[i])
  if held[1] and held[1] ~= owner then return 'fenced' end
  if (held[2] or '0') ~= ARGV[i + 1] then return 'stale' end
end
if (redis.call('HGET', state, 'checksum') or '') ~= checksum then return 'stale' end
if (redis.call('GET', turn) or owner) ~= owner then return 'wait' end
redis.call('HLEN', cases) -- these three fail here if their key has another type
redis.call('HLEN', absent)
redis.call('LLEN', journal)
if first_dropped > first_estimate and redis.call('XLEN', outbox) >= outbox_limit then
  return 'backlog'
end

for i = first_field, #ARGV, 2 do -- only those that change
  redis.call('HSET', state, ARGV[i], ARGV[i + 1])
end
for i = first_dropped, first_field - 1 do
  redis.call('HDEL', state, ARGV[i])
end
for i = first_estimate, first_dropped - 1 do
  redis.call('XADD', outbox, '*', 'estimate', ARGV[i])
end
move(kept, id_size + value_size, cases, absent)
move(gone, id_size + stamp_size, absent, cases)
-- The journal exists only while a refit runs. Its checksums chain each write to the one before.
redis.call('RPUSHX', journal, checksum .. redis.call('HGET', state, 'checksum'), kept, gone)
return 'written'
