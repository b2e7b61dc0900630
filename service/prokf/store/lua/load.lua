-- Returns each session's spec, its entries from the list index in ARGV[4] on, its latest private
-- state and, if ARGV[5] is "1", its observation ids.
local first, with_ids = ARGV[4], ARGV[5] == '1'

-- A key of the wrong type reads as 0, so that it spoils no other session's reply.
local function read(...)
  local value = try(...)
  if type(value) == 'table' and value.err then return 0 end
  return value
end

return each(function(id)
  local log, spec, ids, head = keys_of(id)
  local entries = read('LRANGE', log, first, '-1')
  return { read('GET', spec), entries, read('GET', head), with_ids and (read('GET', ids) or '') }
end)
