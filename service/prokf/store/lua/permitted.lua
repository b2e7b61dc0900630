-- Returns the commands that this user may not run, of those in ARGV[4], where each ends in a comma.
-- A server that lacks acl_check_cmd cannot tell, and reports none.
local refused = {}
for command in string.gmatch(ARGV[4], '([^,]+),') do
  local words = {}
  for word in string.gmatch(command, '[^ ]+') do words[#words + 1] = word end
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(words)) then
    refused[#refused + 1] = command
  end
end
return { refused }
