"""Writing estimates as columns, files and pictures."""
