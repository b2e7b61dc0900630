"""The JSON that users send, and its checks."""
