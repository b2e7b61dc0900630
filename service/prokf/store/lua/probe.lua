-- Fails where a commit would: on a full or read-only server. XX keeps it from storing anything.
call('SET', KEYS[1], '', 'XX')
return { 1 }
