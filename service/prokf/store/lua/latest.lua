-- Searches sessions by the criteria in ARGV[4], which are store/search.py's `Criteria` as JSON.
-- Returns for each session its last entry if it matches; false if it does not, or is absent; and 0
-- if its keys are damaged. If ARGV[5] is "0", a match gives 1 in place of the entry.
local criteria, with_entries = cjson.decode(ARGV[4]), ARGV[5] == '1'
local box, silent_since = criteria.box, criteria.silent_since
local surprising, alarm = criteria.surprising, criteria.alarm
local read, byte = struct.unpack, string.byte
local GEODETIC, STARTED_V1, SURPRISING, UNSTARTED = 4, 1, 2, 128
local ALARMS = { unlikely = 2, stuck = 4, record = 8 } -- in the second byte of the flags
local SKIPPED_KINDS = { [3] = true, [4] = true, [5] = true } -- two predictions and a retune
local MAX_LOOK_BACK = 256

local function has(flags, flag) return flags % (2 * flag) >= flag end

-- These read the searched fields from an entry of each format, whose number is its first byte.
-- record.py and tracks/state/migration.py have the layouts.
local FORMATS = {
  {
    kind_at = 30, states_at = 33, state_at = 90,
    has_place = function(entry) return has(byte(entry, 32), GEODETIC) and has(byte(entry, 32), STARTED_V1) end,
    received = function() return 0 end,
    is_surprising = function(entry)
      local state, y, noise, u, sensor, id, rewind = read('<I4HI4HBHI4', entry, 71)
      local scores_at, components = 90 + state + y + noise + u + sensor + id + rewind, 0
      for at = scores_at + 16, #entry - 11, 8 do
        local innovation = read('<d', entry, at)
        if innovation == innovation then components = components + 1 end
      end
      return components > 0 and read('<d', entry, scores_at) > criteria.thresholds[components]
    end,
  },
  {
    kind_at = 41, states_at = 30, state_at = 47,
    has_place = function(entry) return has(byte(entry, 38), GEODETIC) and not has(byte(entry, 42), UNSTARTED) end,
    received = function(entry) return (read('<I4', entry, 43)) end,
    is_surprising = function(entry) return has(byte(entry, 42), SURPRISING) end,
  },
  {
    kind_at = 38, states_at = 30, state_at = 47,
    has_place = function(entry) return has(byte(entry, 34), GEODETIC) and not has(byte(entry, 39), UNSTARTED) end,
    received = function(entry) return (read('<I4', entry, 43)) end,
    is_surprising = function(entry) return has(byte(entry, 39), SURPRISING) end,
    alarms = function(entry) return byte(entry, 40) % 16 - byte(entry, 40) % 2 end,
  },
}

local function is_in_box(entry, format)
  if not format.has_place(entry) then return false end
  local states = read('<H', entry, format.states_at)
  local lat, lon = read('<dd', entry, format.state_at + 4 * states * (states + 3))
  return lat >= box.south and lat <= box.north and (lon - box.west) % 360 <= box.width
end

-- Returns the last entry that is not a prediction or a retune, and its format. Returns nothing if
-- there is none among the last MAX_LOOK_BACK entries.
local function last_reading(log, entry)
  for back = 2, MAX_LOOK_BACK + 1 do
    local format = FORMATS[byte(entry)]
    if not SKIPPED_KINDS[byte(entry, format.kind_at)] then return entry, format end
    entry = call('LINDEX', log, '-' .. back)
    if not entry then break end
  end
end

local function reading_matches(entry, format)
  if surprising ~= nil and (entry and format.is_surprising(entry) or false) ~= surprising then
    return false
  end
  local alarms = entry and format.alarms and format.alarms(entry) or 0
  if ALARMS[alarm] then return has(alarms, ALARMS[alarm]) end
  return alarm == nil or (alarms > 0) == (alarm == 'true')
end

local function meets_criteria(log, entry)
  local format = FORMATS[byte(entry)]
  if box and not is_in_box(entry, format) then return false end
  if silent_since then
    local received = format.received(entry)
    if (received > 0 and received or criteria.undated) > silent_since then return false end
  end
  return (surprising == nil and not alarm) or reading_matches(last_reading(log, entry))
end

local has_criteria = box or silent_since or alarm or surprising ~= nil
return each(function(id)
  local log = 'prokf:{' .. id .. '}:log'
  local entry = try('LINDEX', log, '-1')
  if has_criteria then
    -- An entry that cannot be read matches no search.
    local is_readable, matches = pcall(meets_criteria, log, entry)
    if not (is_readable and matches) then return false end
  end
  if not with_entries then return 1 end
  local has_spec = call('EXISTS', 'prokf:{' .. id .. '}:spec') == 1
  if type(entry) == 'string' and has_spec then return entry end
  return (entry or has_spec) and 0
end)
