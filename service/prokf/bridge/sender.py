"""Stores batches on the server. A request waits on a thread, so the broker is served meanwhile."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from secrets import token_hex
from threading import Event
from typing import Any

import structlog

from prokf.bridge.batches import Batch, Fault, Reading
from prokf.bridge.broker import Broker, Stopped
from prokf.bridge.tally import Tally
from prokf_client import APIError, Client, Columns, ConnectionFailed, InvalidError, ProkfError

LONGEST_PAUSE = 2.0
PASSING = (429, 502, 503, 504)
FAILED = 500
FLAGS_MAY_CAUSE = (403, 404, 422)
MOST_FAILURES = 3
"""Times in a row that the server may fail on a request before its readings are suspected."""

log = structlog.get_logger()


class Sender:
    def __init__(
        self,
        client: Client,
        spec: Mapping[str, Any] | None,
        wanted: Sequence[str] | None,
        broker: Broker,
        tally: Tally,
        stopping: Event,
    ) -> None:
        """`wanted` are the fields of estimates that will be published; None is all of them.

        `client` must not retry by itself: the broker needs attention meanwhile.
        """
        self._client, self._spec, self._wanted = client, spec, wanted
        self._broker, self._tally, self._stopping = broker, tally, stopping
        self._thread = ThreadPoolExecutor(1, "prokf-sender")
        self._failures = 0
        self.is_answered = False
        """The server answered the latest request."""

    def check(self, columns: Sequence[str] = ("session", "y")) -> None:
        """Waits for the server, and raises if the address, key, spec or columns are wrong."""
        while True:
            try:
                self._await(self._thread.submit(self._request, [], columns))
                return self._note_answer()
            except (ConnectionFailed, APIError) as failure:
                if isinstance(failure, APIError) and failure.status not in (*PASSING, FAILED):
                    raise
                self._pause(failure)

    def start(self, readings: list[Reading]) -> Future[Columns] | None:
        return self._thread.submit(self._request, readings) if readings else None

    def finish(self, batch: Batch, readings: list[Reading], reply: Future[Columns] | None) -> None:
        """Returns when each of the readings is stored, refused, or taken back by the broker."""
        failures = 0
        while reply is not None:
            try:
                readings = self._settle(batch, readings, self._await(reply))
            except (ConnectionFailed, APIError) as failure:
                status = failure.status if isinstance(failure, APIError) else None
                failures = failures + 1 if status == FAILED else 0
                if isinstance(failure, InvalidError) or failures == MOST_FAILURES:
                    return self._isolate(batch, readings, failure)
                if status not in (None, *PASSING, FAILED):
                    raise
                for reading in readings:
                    reading.is_new, reading.was_sent = False, True
                self._pause(failure)
            readings = [reading for reading in readings if self._broker.owns(reading.message)]
            reply = self.start(readings)
        return None

    def close(self) -> None:
        self._thread.shutdown()

    def _isolate(self, batch: Batch, readings: list[Reading], failure: ProkfError) -> None:
        """One reading has spoiled a whole request, unless a request with none fails too."""
        self.check()
        if len(readings) == 1:
            batch.faults.append(Fault(readings[0].message, str(failure), blames_flags=True))
            return
        for half in (readings[: len(readings) // 2], readings[len(readings) // 2 :]):
            self.finish(batch, half, self.start(half))

    def _request(self, readings: list[Reading], names: Sequence[str] = ()) -> Columns:
        rows = [reading.observation for reading in readings]
        columns = {name: [row.get(name) for row in rows] for name in set(names).union(*rows)}
        fields = None if self._wanted is None else ["status", *self._wanted]
        return self._client.observe_columns(
            columns, spec=self._spec, cov=fields is None, fields=fields
        )

    def _await(self, reply: Future[Columns]) -> Columns:
        while not wait([reply], 0.2).done:
            self._broker.wait(0)
        return reply.result()

    def _settle(self, batch: Batch, readings: list[Reading], answer: Columns) -> list[Reading]:
        """Counts what is done, and gives what must be sent again."""
        again, done, passing = [], [], None
        statuses, errors = answer.columns.get("status", []), answer.errors
        for index, reading in enumerate(readings):
            if (error := errors.get(index)) is None:
                if not reading.is_new or statuses[index] != "duplicate":
                    done.append(index)
                else:
                    reading.observation["id"], reading.is_new = token_hex(8), False
                    again.append(reading)
            elif error.status in PASSING:
                passing, reading.is_new, reading.was_sent = error, False, True
                again.append(reading)
            else:
                blames_flags = error.status in FLAGS_MAY_CAUSE
                batch.faults.append(Fault(reading.message, error.detail, blames_flags))
        duplicates = [statuses[index] for index in done].count("duplicate")
        self._tally.counts.update(stored=len(done) - duplicates, duplicates=duplicates)
        if self._wanted is None or self._wanted:
            columns = answer.columns.items()
            for k in done:
                estimate = {name: column[k] for name, column in columns if column[k] is not None}
                batch.answers.append((readings[k], estimate))
        if passing:
            self._pause(passing)
        else:
            self._note_answer()
        return again

    def _note_answer(self) -> None:
        if self._failures:
            log.info("the service is back")
        self._failures, self.is_answered = 0, True

    def _pause(self, why: ProkfError) -> None:
        if not self._failures:
            log.warning("waiting for the service", why=str(why))
        self._failures, self.is_answered = self._failures + 1, False
        asked = why.problem.get("retry_after", 0) if isinstance(why, APIError) else 0
        backoff = min(0.05 * 2 ** min(self._failures, 10), LONGEST_PAUSE)
        self._broker.wait(max(backoff, min(asked, 60)))
        if self._stopping.is_set():
            raise Stopped
        self._tally.report_if_due()
