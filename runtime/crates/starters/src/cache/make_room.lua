-- Keeps cached results from filling Redis, which would then evict sessions.

-- An estimate of the memory that a result takes beside its bytes.
local OVERHEAD = 300

-- Removes the function's oldest results until one of this size fits, and returns whether it does.
-- Results may fill half of the server. A function with few results may go on to three quarters, so that others do not starve it.
local function make_room(name, size)
  -- The Redis user may be denied this command.
  local memory = redis.pcall('info', 'memory')
  if type(memory) ~= 'string' then return true end
  local max = tonumber(memory:match('\nmaxmemory:(%d+)')) or 0
  if max == 0 then return true end
  if size > max / 4 then return false end

  local used = (tonumber(memory:match('used_memory:(%d+)')) or 0) + size + OVERHEAD
  local stored = tonumber(redis.call('hget', name .. ':results', 'size'))
  local own = (stored or 0) + size + (redis.call('zcard', name .. ':order') + 1) * OVERHEAD
  for _ = 1, 256 do
    if used <= max / 2 or (own <= max / 64 and used <= max * 3 / 4) then return true end
    local oldest = stored and redis.call('zrange', name .. ':order', 0, 0)[1]
    if not oldest then return false end
    local freed = redis.call('hstrlen', name .. ':results', oldest) + OVERHEAD
    remove(name, oldest)
    used, own = used - freed, own - freed
  end
  return false
end
