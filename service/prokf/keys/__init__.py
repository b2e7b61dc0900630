"""Named keys: their file, and what each may reach and use."""
