"""What moves, what measures it, and where on Earth that is."""
