-- For wrk. Arguments: a path with %d for the session's number, and how many sessions there are;
-- or a path and a file that holds the one body to send. A key is the third argument.
local path, sessions, fixed
local headers = { ["Content-Type"] = "application/json" }

local function noise()
  return 3 * math.sqrt(-2 * math.log(1 - math.random())) * math.cos(2 * math.pi * math.random())
end

function init(arguments)
  math.randomseed(os.time())
  headers.Authorization = arguments[3] and "Bearer " .. arguments[3]
  path, sessions = arguments[1], tonumber(arguments[2])
  if not sessions then fixed = wrk.format("POST", path, headers, io.open(arguments[2]):read("*a")) end
end

function request()
  if fixed then return fixed end
  local body = string.format('{"y":[%.4f,%.4f]}', noise(), noise())
  return wrk.format("POST", string.format(path, math.random(sessions) - 1), headers, body)
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("RESULT %f %f %f %d\n", latency:percentile(50) / 1e3,
    latency:percentile(99) / 1e3, summary.requests / summary.duration * 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
