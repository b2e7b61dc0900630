"""What is done to a session. Nothing here does I/O, so the server and the library share it."""
