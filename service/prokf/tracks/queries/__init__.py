"""Queries about a session: forecasts, history and health, and its export and import."""
