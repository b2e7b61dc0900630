-- Checks that the server takes writes: like a commit, this fails if it is full or read-only.
-- The key does not exist, so XX keeps anything from being stored.
call('SET', KEYS[1], '', 'XX')
return { 1 }
