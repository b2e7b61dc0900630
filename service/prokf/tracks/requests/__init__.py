"""What a user asks of a session: steps as they were sent, and operations once they are checked."""
