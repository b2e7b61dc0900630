"""Working out what a table holds and which model suits it, and then filtering it."""
