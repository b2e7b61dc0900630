"""Turns specs into compiled steps, and observations into committed estimates."""
