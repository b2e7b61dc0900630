-- Those of the commands in ARGV[4] that this user may not run. Each ends in a comma.
local refused = {}
for command in string.gmatch(ARGV[4], '([^,]+),') do
  local words = {}
  for word in string.gmatch(command, '[^ ]+') do words[#words + 1] = word end
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(words)) then
    refused[#refused + 1] = command
  end
end
return { refused }
