-- Reads or changes the index of sessions, which has three keys:
--   names  the session ids, sorted
--   due    when each is next to be checked for expiry
--   since  since when the sessions have been served by a prokf that dates its entries
-- ARGV[4] is the action, and ARGV[5] has its arguments as JSON:
--   enrol   adds sessions, and returns for each why it was refused, or ""
--   count   returns the number of ids
--   since   returns the time in that key, or the present if there is none
--   page    returns the ids in a range, with spaces between
--   claim   returns the sessions that are due, and postpones them so that no other sweep takes them
--   settle  drops the sessions that are gone, and schedules the next check of those with a ttl
local names, due, since = KEYS[1], KEYS[2], KEYS[3]
local action, args = ARGV[4], cjson.decode(ARGV[5])
local now, reply = tonumber(call('TIME')[1]), {}

local function digits(number) return string.format('%.0f', number) end

-- Returns why a session cannot be added, or nil. A quota is a prefix and the most ids under it.
local function reason_to_refuse(session, quota)
  if call('ZSCORE', names, session) then return end
  if call('ZCARD', names) >= args.limit then return 'store' end
  if not quota then return end
  -- An error is caught, so that an ACL without this command fails only the sessions that need it.
  local count = try('ZLEXCOUNT', names, '[' .. quota[1], '(' .. quota[1] .. '\127')
  if type(count) ~= 'number' then return 'uncounted' end
  if count >= quota[2] then return 'quota' end
end

if action == 'enrol' then
  for i, session in ipairs(args.sessions) do
    local why = reason_to_refuse(session, args.quotas[session])
    if not why then
      call('ZADD', names, '0', session)
      -- A check only moves earlier: the commit behind this may fail, and too early is harmless.
      call('ZADD', due, 'LT', digits(now + args.delays[i]), session)
    end
    reply[i] = why or ''
  end
elseif action == 'count' then
  reply = { call('ZCARD', names) }
elseif action == 'since' then
  reply = { tonumber(call('GET', since)) or now }
elseif action == 'page' then
  local page = call('ZRANGEBYLEX', names, args.from, args.to, 'LIMIT', '0', digits(args.count))
  reply = { table.concat(page, ' ') }
elseif action == 'claim' then
  local has_sessions, has_date = call('EXISTS', names), call('EXISTS', since)
  if has_sessions > has_date then call('SET', since, digits(now)) end
  if has_sessions < has_date then call('DEL', since) end
  reply = call('ZRANGEBYSCORE', due, '-inf', digits(now), 'LIMIT', '0', digits(args.count))
  for _, session in ipairs(reply) do call('ZADD', due, digits(now + args.delay), session) end
elseif action == 'settle' then
  for i, session in ipairs(args.sessions) do
    local life = args.lives[i]
    if life < -1 then call('ZREM', names, session) end
    if life < 0 then
      call('ZREM', due, session)
    else
      call('ZADD', due, digits(now + math.ceil(life / 1000) + 1), session)
    end
  end
end
return { reply }
