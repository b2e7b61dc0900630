-- The sorted list of session ids, and when each is next due to be checked for expiry.
-- The action's arguments are JSON.
local names, due, action, given = KEYS[1], KEYS[2], ARGV[4], cjson.decode(ARGV[5])
local now, reply = tonumber(call('TIME')[1]), {}

local function text(number) return string.format('%.0f', number) end

if action == 'enrol' then
  for i, session in ipairs(given.sessions) do
    local fits = call('ZCARD', names) < given.limit or call('ZSCORE', names, session)
    if fits then
      call('ZADD', names, '0', session)
      -- Only ever sooner: the commit that this is for may fail, and a check too early is harmless.
      call('ZADD', due, 'LT', text(now + given.delays[i]), session)
    end
    reply[i] = fits and 1 or 0
  end
elseif action == 'count' then
  reply = { call('ZCARD', names) }
elseif action == 'page' then
  reply = call('ZRANGEBYLEX', names, given.from, given.to, 'LIMIT', '0', text(given.count))
elseif action == 'claim' then
  reply = call('ZRANGEBYSCORE', due, '-inf', text(now), 'LIMIT', '0', text(given.count))
  for _, session in ipairs(reply) do call('ZADD', due, text(now + given.delay), session) end
elseif action == 'settle' then
  for i, session in ipairs(given.sessions) do
    local life = given.lives[i]
    if life < -1 then call('ZREM', names, session) end
    if life < 0 then
      call('ZREM', due, session)
    else
      call('ZADD', due, text(now + math.ceil(life / 1000) + 1), session)
    end
  end
end
return { reply }
