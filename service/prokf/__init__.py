"""A streaming filter service."""
