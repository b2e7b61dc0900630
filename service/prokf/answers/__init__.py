"""Watchers: what people ask of a filter's estimates, which they read and never change."""
