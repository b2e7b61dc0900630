"""A spec's shape as a compiled step over rows, and the devices that run it."""
