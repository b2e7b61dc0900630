-- Publishes an empty message on the channel in ARGV[4], from the server that holds the index.
-- An idle feed uses it to check that its subscription still works.
call('PUBLISH', ARGV[4], '')
return { 1 }
