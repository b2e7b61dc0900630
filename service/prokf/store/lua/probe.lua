-- Fails where a commit would: on a full or read-only server. XX keeps it from storing anything.
local replies = {}
for i, key in ipairs(KEYS) do
  redis.call('SET', key, '', 'XX')
  replies[i] = 1
end
return replies
