"""Steps that need a session's log: late readings, duplicates, resets and retunes."""
