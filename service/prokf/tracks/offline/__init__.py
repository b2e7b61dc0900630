"""Recordings and sessions that run in this process, with no server."""
