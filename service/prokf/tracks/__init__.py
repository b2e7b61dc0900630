"""A track's entries, past and future. Nothing here does I/O, so servers and files share it."""
