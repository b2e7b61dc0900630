"""The bridge's loop: take messages, store them, publish what comes of them, then acknowledge.

While the server works on one batch, the one before it is published and acknowledged, and the one
after it is read. Only one request is in flight, so each session's readings stay in order.
"""

from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from threading import Event
from typing import NamedTuple

import structlog

from prokf.bridge.batches import Batch, batches_of
from prokf.bridge.broker import Broker, Stopped
from prokf.bridge.outbox import Outbox
from prokf.bridge.payloads import Mapper
from prokf.bridge.probation import Probation
from prokf.bridge.sender import Sender
from prokf.bridge.tally import Tally
from prokf_client import Columns

log = structlog.get_logger()


class Flight(NamedTuple):
    batch: Batch
    reply: Future[Columns] | None


class Relay:
    def __init__(
        self,
        broker: Broker,
        mapper: Mapper,
        sender: Sender,
        outbox: Outbox,
        probation: Probation,
        tally: Tally,
        stopping: Event,
    ) -> None:
        self._broker, self._mapper, self._sender, self._outbox = broker, mapper, sender, outbox
        self._probation, self._tally, self._stopping = probation, tally, stopping
        self._waiting: deque[Batch] = deque()

    def run(self) -> None:
        """Until a stop, which lets the request in flight finish."""
        with suppress(Stopped):
            # A wrong address, key or spec should end the bridge now, not at the first message.
            self._sender.check(self._mapper.columns)
            log.info("the service is ready")
            flight = None
            while flight or not self._stopping.is_set():
                flight = self._turn(flight, goes_on=not self._stopping.is_set())
                self._tally.report_if_due()
            if self._broker.leave():
                while flight := self._turn(flight) or self._turn(None):
                    pass

    def _turn(self, flight: Flight | None, goes_on: bool = True) -> Flight | None:
        """Ends one flight, and gives the next."""
        if goes_on and not self._waiting:
            self._waiting += batches_of(self._broker.take(is_idle=not flight), self._mapper)
        if flight:
            self._sender.finish(flight.batch, flight.batch.readings, flight.reply)
        following = self._launch() if goes_on and self._waiting else None
        if flight:
            self._conclude(flight.batch)
        return following

    def _launch(self) -> Flight:
        batch = self._waiting.popleft()
        if batch.messages[0].term != self._broker.term:
            batch.readings = [one for one in batch.readings if self._broker.owns(one.message)]
        return Flight(batch, self._sender.start(batch.readings))

    def _conclude(self, batch: Batch) -> None:
        is_doubted = self._probation.doubts(batch)
        self._outbox.publish(batch)
        self._tally.counts.update(batch.ignored)
        self._broker.acknowledge(batch.messages, defer=is_doubted)
