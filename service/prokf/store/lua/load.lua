-- Each session's spec, its entries from the index `first` on, its head's private state, and perhaps
-- its observation ids. An item is how the last entry starts, as far as the caller knows; while that
-- holds, the reply is only UNCHANGED.
local first, with_ids = ARGV[4], ARGV[5] == '1'
local UNCHANGED, VERSION_BYTES = 1, 25

-- A key of the wrong type reads as 0, so that it spoils no other session's reply.
local function read(...)
  local value = try(...)
  if type(value) == 'table' and value.err then return 0 end
  return value
end

return each(function(id, number)
  local log, spec, ids, head = keys_of(id)
  local entries = read('LRANGE', log, first, '-1')
  if items ~= '' and entries ~= 0 and entries[1] then
    local known = sub(items, (number - 1) * VERSION_BYTES + 1, number * VERSION_BYTES)
    if sub(entries[#entries], 1, VERSION_BYTES) == known then return UNCHANGED end
  end
  return { read('GET', spec), entries, read('GET', head), with_ids and read('GET', ids) }
end)
