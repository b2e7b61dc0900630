-- Returns each session's time to live in ms: -1 for ever, -2 if it is absent, -3 if just deleted.
-- ARGV[4] is the feed's channel, and ARGV[5] is the action:
--   delete    deletes the sessions, and tells the feed that they are gone
--   announce  tells the feed of those that are absent, which have expired
--   ask       only reads
local ABSENT, DELETED = -2, -3
local channel, action = ARGV[4], ARGV[5]
local announce, finish_announcing = announcer(channel)

local lives = each(function(id)
  local log, spec, ids, head = keys_of(id)
  local life = math.max(call('PTTL', log), call('PTTL', spec))
  if action == 'delete' and call('DEL', log, spec, ids, head) > 0 then life = DELETED end
  if announce and (life == DELETED or (life == ABSENT and action == 'announce')) then
    announce(id, '')
  end
  return life
end)
if announce then finish_announcing() end
return lives
