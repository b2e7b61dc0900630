"""Counts what became of each message, and logs without flooding."""

import time
from collections import Counter

import structlog

from prokf.bridge.broker import Message

REPORT_SECONDS = 60
MOST_LOGGED = 100
"""Faults of messages that are logged between two reports. All are counted."""

log = structlog.get_logger()


class Tally:
    def __init__(self) -> None:
        self.counts = Counter(stored=0, duplicates=0, skipped=0)
        self._reported, self._reported_at, self._logged = Counter[str](), time.monotonic(), 0

    def fault(self, outcome: str, message: Message, why: str) -> None:
        self.counts[outcome] += 1
        self._logged += 1
        if self._logged <= MOST_LOGGED:
            start = message.payload[:80].decode(errors="replace")
            log.warning(outcome, why=why, source=(message.source or "")[:200], payload=start)

    def report_if_due(self) -> None:
        if time.monotonic() > self._reported_at + REPORT_SECONDS and self.counts != self._reported:
            self.report()

    def report(self) -> None:
        log.info("counts", **self.counts)
        self._reported, self._reported_at, self._logged = self.counts.copy(), time.monotonic(), 0
