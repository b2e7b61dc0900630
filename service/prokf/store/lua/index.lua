-- The sorted list of session ids, and when each is next due to be checked for expiry.
-- ARGV[1] is the action, and the one item is its arguments as JSON.
local names, due, action, given = KEYS[1], KEYS[2], ARGV[1], cjson.decode(ARGV[2])
local now, reply = tonumber(redis.call('TIME')[1]), {}

if action == 'enrol' then
  for i, session in ipairs(given.sessions) do
    local fits = redis.call('ZCARD', names) < given.limit or redis.call('ZSCORE', names, session)
    if fits then
      redis.call('ZADD', names, 0, session)
      redis.call('ZADD', due, now + given.delays[i], session)
    end
    reply[i] = fits and 1 or 0
  end
elseif action == 'page' then
  reply = redis.call('ZRANGEBYLEX', names, given.from, given.to, 'LIMIT', 0, given.count)
elseif action == 'claim' then
  reply = redis.call('ZRANGEBYSCORE', due, '-inf', now, 'LIMIT', 0, given.count)
  for _, session in ipairs(reply) do redis.call('ZADD', due, now + given.delay, session) end
elseif action == 'settle' then
  for i, session in ipairs(given.sessions) do
    local life = given.lives[i]
    if life < -1 then redis.call('ZREM', names, session) end
    if life < 0 then
      redis.call('ZREM', due, session)
    else
      redis.call('ZADD', due, now + math.ceil(life / 1000) + 1, session)
    end
  end
end
return { reply }
