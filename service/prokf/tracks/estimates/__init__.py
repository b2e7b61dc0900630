"""Stored entries as the estimates that users get back."""
