-- The one atomic write of a commit. Every check comes before the first write, because Redis does
-- not undo a script that fails halfway. A full Redis refuses a script at its first write only.
local state, cases, outbox, journal, turn = unpack(KEYS)
local checksum, owner, outbox_limit = ARGV[1], ARGV[2], tonumber(ARGV[3])
local id_size, row_size, kept, gone = tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6], ARGV[7]
local first_estimate = 10 + 2 * tonumber(ARGV[8])
local first_field = first_estimate + tonumber(ARGV[9])

for i = 10, first_estimate - 1, 2 do
  local held = redis.call('HMGET', state, 'owner:' .. ARGV[i], 'offset:' .. ARGV[i])
  if held[1] and held[1] ~= owner then return 'fenced' end
  if (held[2] or '0') ~= ARGV[i + 1] then return 'stale' end
end
if (redis.call('HGET', state, 'checksum') or '') ~= checksum then return 'stale' end
if (redis.call('GET', turn) or owner) ~= owner then return 'wait' end
redis.call('HLEN', cases) -- these two fail here if their key has another type
redis.call('LLEN', journal)
if first_field > first_estimate and redis.call('XLEN', outbox) >= outbox_limit then
  return 'backlog'
end

for i = first_field, #ARGV, 2 do -- only those that change
  redis.call('HSET', state, ARGV[i], ARGV[i + 1])
end
for i = first_estimate, first_field - 1 do
  redis.call('XADD', outbox, '*', 'estimate', ARGV[i])
end
redis.call('HDEL', state, 'reset')
local size = id_size + row_size
for first = 1, #kept, 1000 * size do -- many to a command, which is quicker and logs less
  local entries, count = {}, 0
  for at = first, math.min(first + 999 * size, #kept), size do
    entries[count + 1] = kept:sub(at, at + id_size - 1)
    entries[count + 2] = kept:sub(at + id_size, at + size - 1)
    count = count + 2
  end
  redis.call('HSET', cases, unpack(entries))
end
for at = 1, #gone, id_size do
  redis.call('HDEL', cases, gone:sub(at, at + id_size - 1))
end
-- The journal exists only while a refit runs. Its checksums chain each write to the one before.
redis.call('RPUSHX', journal, checksum .. redis.call('HGET', state, 'checksum'), kept, gone)
return 'written'
