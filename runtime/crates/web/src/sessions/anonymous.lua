-- Keeps the sessions without a login from filling Redis, which would then drop those with one.
--
-- KEYS[3] has their keys by last use. KEYS[4] has the size of each, and the sum as `all`.
local anonymous, sizes = KEYS[3], KEYS[4]

-- Removes a session from both, and returns its size.
local function forget(key)
  local size = tonumber(redis.call('hget', sizes, key)) or 0
  redis.call('zrem', anonymous, key)
  if size > 0 then
    redis.call('hdel', sizes, key)
    redis.call('hincrby', sizes, 'all', -size)
  end
  return size
end

local function oldest()
  return redis.call('zrange', anonymous, 0, 0)[1]
end

-- Deletes the oldest sessions while the server is over three quarters full and they take more than a quarter of it.
-- If the server is over seven eighths full, they may keep only a sixteenth.
local function make_room(all, spared)
  -- The Redis user may lack the permission for this command.
  local memory = redis.pcall('info', 'memory')
  if type(memory) ~= 'string' then return end
  local used = tonumber(memory:match('used_memory:(%d+)')) or 0
  local max = tonumber(memory:match('\nmaxmemory:(%d+)')) or 0
  for _ = 1, 256 do
    local key = oldest()
    local share = used > max * 7 / 8 and max / 16 or max / 4
    if max == 0 or used <= max * 3 / 4 or all <= share or not key or key == spared then return end
    local size = forget(key)
    redis.call('del', key)
    used, all = used - size, all - size
  end
end

local function remember(key, size)
  for _ = 1, 4 do
    local expired = oldest()
    if not expired or redis.call('exists', expired) == 1 then break end
    forget(expired)
  end
  if redis.call('exists', anonymous) == 0 then redis.call('del', sizes) end
  redis.call('zadd', anonymous, redis.call('time')[1], key)
  redis.call('hset', sizes, key, size)
  local all = redis.call('hincrby', sizes, 'all', size)
  if all > 65536 then make_room(all, key) end
end
