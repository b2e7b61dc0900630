"""Reading a file, a frame or a pipe into a table, and its cells as numbers and times."""
