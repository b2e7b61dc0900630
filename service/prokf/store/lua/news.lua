-- Returns what each session has stored since an entry that the caller knows. An item is that
-- entry's first VERSION_BYTES bytes, then a byte that says whether there can be private state.
-- The reply for a session is one of:
--   ""        the known entry is still the last
--   a string  the length of the latest private state (4 bytes), that state, and the new entries
--   false     it must be loaded whole, as after a retune or more than MAX_NEW_STEPS steps
local VERSION_BYTES, KIND_AT, RETUNE, MAX_NEW_STEPS = 25, 38, 5, 16
local unpack_bytes, byte = struct.unpack, string.byte

local function entries_since(id, known, has_private)
  local stem = 'prokf:{' .. id .. '}:'
  local entries = { call('LINDEX', stem .. 'log', '-1') }
  if sub(entries[1], 1, VERSION_BYTES) == known then return '' end
  local count = unpack_bytes('<I8', entries[1], 2) - unpack_bytes('<I8', known, 2)
  if count < 1 or count > MAX_NEW_STEPS then return false end
  entries = call('LRANGE', stem .. 'log', string.format('%d', -1 - count), '-1')
  if sub(entries[1], 1, VERSION_BYTES) ~= known then return false end
  for place = 2, count + 1 do
    if byte(entries[place], KIND_AT) == RETUNE then return false end
  end
  -- The caller has the first entry already, so the private state takes its place in the reply.
  entries[1] = struct.pack('<I4', 0)
  if has_private then
    local private = call('GET', stem .. 'head')
    entries[1] = struct.pack('<I4', #private) .. private
  end
  return table.concat(entries)
end

return each(function(id, number)
  local at = (number - 1) * (VERSION_BYTES + 1) + 1
  local known, has_private = unpack_bytes('c25B', items, at)
  -- An error gives false: the caller then loads the session whole, which shows what is wrong.
  local ok, found = pcall(entries_since, id, known, has_private == 1)
  return ok and found
end)
