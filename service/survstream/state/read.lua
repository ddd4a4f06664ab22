-- The state and its number of tracked cases, at one moment. A full Redis runs this too.
-- ARGV holds the digests of the strata that the caller has, whose fields are left out.
local state, cases = unpack(KEYS)
local known, wanted, found = {}, {}, {}
for _, digest in ipairs(ARGV) do known[digest] = true end

local names = redis.call('HKEYS', state)
for _, name in ipairs(names) do
  local code = name:match('^digest:(.*)')
  if code then wanted[code] = not known[redis.call('HGET', state, name)] end
end
for _, name in ipairs(names) do
  if wanted[name:match('^stratum:(%d+):') or ''] ~= false and not name:match('^owner:') then
    found[#found + 1] = name
    found[#found + 1] = redis.call('HGET', state, name)
  end
end
return {found, redis.call('HLEN', cases)}
