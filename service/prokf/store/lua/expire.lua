-- Gives each session's time to live in ms: -1 for ever, -2 if it is absent, -3 if just deleted.
-- ARGV[1] is the feed's channel. An item is "d" to delete, "a" to announce a session that has
-- expired or "-" only to ask, and then an empty frame.
local replies = {}
for i = 1, #ARGV - 1 do
  local log, spec, ids = KEYS[3 * i - 2], KEYS[3 * i - 1], KEYS[3 * i]
  local action, frame = string.sub(ARGV[i + 1], 1, 1), string.sub(ARGV[i + 1], 2)
  local life = math.max(redis.call('PTTL', log), redis.call('PTTL', spec))
  if action == 'd' and redis.call('DEL', log, spec, ids) > 0 then life = -3 end
  if life == -3 or (life == -2 and action == 'a') then
    redis.call('PUBLISH', ARGV[1] .. ':' .. struct.unpack('<Bc0', frame), frame)
    redis.call('PUBLISH', ARGV[1], frame)
  end
  replies[i] = life
end
return replies
