"""Watchers: the totals, zones, jumps and alarms that follow a filter's estimates.

A watcher reads the estimates and never changes them.
"""
