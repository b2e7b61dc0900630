-- Starts every script. The arguments are few and long, since Redis pays for each one:
--   reach  "all" on a single server; "node" for a cluster's node that is given sessions of many
--          slots, and so no declared keys; "one" for one session on a cluster or behind a proxy
--   tags   the hash tags of the calls' keys, which for sessions are their ids, with spaces between
--   items  whatever else each call has, end to end
-- The script's own arguments follow from ARGV[4]. Its reply has one element for each call.
local reach, tags, items = ARGV[1], ARGV[2], ARGV[3]
local call, try, sub = redis.call, redis.pcall, string.sub
local ELSEWHERE = -100

local function keys_of(id)
  local stem = 'prokf:{' .. id .. '}:'
  return stem .. 'log', stem .. 'spec', stem .. 'ids', stem .. 'head'
end

-- Whether this node cannot serve a session. It refuses the command if the slot is another's, or
-- is moving and any of the keys has left.
local function is_elsewhere(id)
  return type(try('EXISTS', keys_of(id))) == 'table'
end

-- Calls `handle` with each session's id and its number from 1, and returns the replies.
local function each(handle)
  local replies = {}
  for id in string.gmatch(tags, '[^ ]+') do
    local number = #replies + 1
    replies[number] = reach == 'node' and is_elsewhere(id) and ELSEWHERE or handle(id, number)
  end
  return replies
end

-- Returns a function that publishes each change, and one to call after the last; or nothing, if
-- nobody listens. A refusal to publish is ignored, since the change has already been stored.
local function announcer(channel)
  local to_all, to_each, frames = true, reach == 'one', {}
  if reach == 'all' then
    local listeners = try('PUBSUB', 'NUMSUB', channel, channel .. '-each')
    to_all, to_each = listeners[2] ~= 0, listeners[4] ~= 0
    if not (to_all or to_each) then return end
  end
  return function(id, entries)
    local frame = struct.pack('<Bc0I4', #id, id, #entries) .. entries
    frames[#frames + 1] = frame
    if to_each then try('PUBLISH', channel .. ':' .. id, frame) end
  end, function()
    if to_all and #frames > 0 then try('PUBLISH', channel, table.concat(frames)) end
  end
end

