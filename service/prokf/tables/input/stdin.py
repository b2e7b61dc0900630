"""Standard input, which may be a file or a stream that never ends."""

import os
import stat
import threading
import time
from collections.abc import Iterator
from queue import Empty, Queue
from typing import BinaryIO

from prokf.errors import Invalid, TooLarge

PATIENCE = 1.0
"""Seconds. Input that ends within this, or keeps pouring in, is a file rather than a stream."""
POURING = 2**18
PAUSE = 0.25
"""Seconds of quiet after which a receiver has said all that it will of a fix."""
LONGEST_LINE = 2**20

Lines = list[tuple[int, bytes]]


class Inlet:
    def __init__(self, source: BinaryIO) -> None:
        """Reads what is there already into `start`."""
        self._parts: Queue[bytes | OSError] = Queue(64)
        try:
            self.has_ended = stat.S_ISREG(os.fstat(source.fileno()).st_mode)
        except OSError:
            self.has_ended = True
        if self.has_ended:
            self.start = source.read()
            return
        # A thread, since Windows cannot wait on a pipe with a timeout.
        threading.Thread(target=self._pump, args=[source.fileno()], daemon=True).start()
        parts = [self._next()]
        deadline, poured = time.monotonic() + PATIENCE, 0
        while not self.has_ended and (left := deadline - time.monotonic()) > 0:
            parts.append(self._next(left))
            if (poured := poured + len(parts[-1])) > POURING:
                deadline, poured = time.monotonic() + PATIENCE, 0
        self.start = b"".join(parts)

    def _pump(self, descriptor: int) -> None:
        try:
            while part := os.read(descriptor, 2**16):
                self._parts.put(part)
            self._parts.put(b"")
        except OSError as error:
            self._parts.put(error)

    def _next(self, timeout: float | None = None) -> bytes:
        """Nothing at a pause or at the end."""
        try:
            part = self._parts.get(timeout=timeout)
        except Empty:
            return b""
        if isinstance(part, OSError):
            raise Invalid(f"standard input: {part.strerror}")
        self.has_ended = not part
        return part

    def whole(self) -> bytes:
        parts, self.start = [self.start], b""
        while not self.has_ended:
            parts.append(self._next())
        return b"".join(parts)

    def arrivals(self) -> Iterator[Lines]:
        """Whole lines as they come, and none at a pause or at the end."""
        rest, count, part = b"", 0, self.start
        while not self.has_ended:
            *lines, rest = (rest + part).split(b"\n")
            if len(rest) > LONGEST_LINE:
                raise TooLarge(
                    f"line {count + len(lines) + 1}: the limit is {LONGEST_LINE:,} bytes"
                )
            if lines or not part:
                yield list(enumerate(lines, count + 1))
                count += len(lines)
            part = self._next(PAUSE if part else None)
        if rest:
            yield [(count + 1, rest)]
        yield []
