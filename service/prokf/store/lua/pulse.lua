-- Publishes on a channel, from the server that holds the index.
call('PUBLISH', ARGV[4], '')
return { 1 }
