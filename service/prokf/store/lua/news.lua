-- What each session has stored since an entry, if that is a few steps under the same spec: the length
-- of its head's private state, that state and the entries; or nothing at all. Otherwise false.
-- An item is how that entry starts, and a byte that says whether there can be private state.
local VERSION_BYTES, KIND_AT, RETUNE, FEW = 25, 38, 5, 16
local unpack_bytes, byte = struct.unpack, string.byte

local function news(id, known, has_private)
  local stem = 'prokf:{' .. id .. '}:'
  local entries = { call('LINDEX', stem .. 'log', '-1') }
  if sub(entries[1], 1, VERSION_BYTES) == known then return '' end
  local count = unpack_bytes('<I8', entries[1], 2) - unpack_bytes('<I8', known, 2)
  if count < 1 or count > FEW then return false end
  entries = call('LRANGE', stem .. 'log', string.format('%d', -1 - count), '-1')
  if sub(entries[1], 1, VERSION_BYTES) ~= known then return false end
  for place = 2, count + 1 do
    if byte(entries[place], KIND_AT) == RETUNE then return false end
  end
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
  -- Whatever is wrong with a session, loading it whole will tell.
  local is_sound, found = pcall(news, id, known, has_private == 1)
  return is_sound and found
end)
