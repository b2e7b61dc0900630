-- Each session's spec and its last ARGV[1] entries. An item of "ids" adds its observation ids.
-- A key of the wrong type reads as 0, so that it spoils no other session's reply.
local function read(...)
  local value = redis.pcall(...)
  if type(value) == 'table' and value.err then return 0 end
  return value
end

local replies = {}
for i = 1, #ARGV - 1 do
  replies[i] = {
    read('GET', KEYS[3 * i - 1]),
    read('LRANGE', KEYS[3 * i - 2], -tonumber(ARGV[1]), -1),
    ARGV[i + 1] == 'ids' and read('GET', KEYS[3 * i]),
  }
end
return replies
