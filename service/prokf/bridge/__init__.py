"""Brokers in, estimates out. It is a client of the service, like any other."""
