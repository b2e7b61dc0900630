-- The sorted list of session ids, when each is next due to be checked for expiry, and since when
-- they have been served by a prokf that dates its entries.
-- The action's arguments are JSON.
local names, due, since = KEYS[1], KEYS[2], KEYS[3]
local action, given = ARGV[4], cjson.decode(ARGV[5])
local now, reply = tonumber(call('TIME')[1]), {}

local function text(number) return string.format('%.0f', number) end

-- Why a session cannot be added, if it cannot. A quota is a prefix and the most names under it.
local function obstacle(session, quota)
  if call('ZSCORE', names, session) then return end
  if call('ZCARD', names) >= given.limit then return 'store' end
  if not quota then return end
  -- Tried, so that an ACL without this command fails only the sessions that need it.
  local count = try('ZLEXCOUNT', names, '[' .. quota[1], '(' .. quota[1] .. '\127')
  if type(count) ~= 'number' then return 'uncounted' end
  if count >= quota[2] then return 'quota' end
end

if action == 'enrol' then
  for i, session in ipairs(given.sessions) do
    local why = obstacle(session, given.quotas[session])
    if not why then
      call('ZADD', names, '0', session)
      -- Only ever sooner: the commit that this is for may fail, and a check too early is harmless.
      call('ZADD', due, 'LT', text(now + given.delays[i]), session)
    end
    reply[i] = why or ''
  end
elseif action == 'count' then
  reply = { call('ZCARD', names) }
elseif action == 'since' then
  reply = { tonumber(call('GET', since)) or now }
elseif action == 'page' then
  local page = call('ZRANGEBYLEX', names, given.from, given.to, 'LIMIT', '0', text(given.count))
  reply = { table.concat(page, ' ') }
elseif action == 'claim' then
  local has_sessions, has_date = call('EXISTS', names), call('EXISTS', since)
  if has_sessions > has_date then call('SET', since, text(now)) end
  if has_sessions < has_date then call('DEL', since) end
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
