-- Each session's spec, its entries from the index `first` on, and perhaps its observation ids.
local first, with_ids = ARGV[4], ARGV[5] == '1'

-- A key of the wrong type reads as 0, so that it spoils no other session's reply.
local function read(...)
  local value = try(...)
  if type(value) == 'table' and value.err then return 0 end
  return value
end

return each(function(id)
  local log, spec, ids = keys_of(id)
  return { read('GET', spec), read('LRANGE', log, first, '-1'), with_ids and read('GET', ids) }
end)
