"""What a session is: its spec, the entries of its log, and the track that its next step needs."""
