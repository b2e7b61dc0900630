"""Work that takes long says what it is, through the logger `prokf.waiting`."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 1.5
"""Seconds. With the interpreter's own start, nothing is silent for over two."""

_log = logging.getLogger(__name__)
_lock = threading.Lock()
_stages: list[str] = []


@contextmanager
def waiting(doing: str) -> Iterator[None]:
    """Marks a stage of work, such as "compiling the filter".

    Stages nest. Once the outermost has lasted `PATIENCE`, the innermost is logged, each one once.
    """
    ended = threading.Event()
    with _lock:
        _stages.append(doing)
        if len(_stages) == 1:
            threading.Thread(target=_watch, args=[ended], daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with _lock:
            _stages.remove(doing)


def _watch(ended: threading.Event) -> None:
    told, pause = set[str](), PATIENCE
    while not ended.wait(pause):
        for stage in set(_stages[-1:]) - told:
            # The outermost says least, and would pass for news in a moment between the others.
            told.update((stage, *_stages[:1]))
            # A warning, since Python shows nothing less where logging is not set up.
            _log.warning("prokf: %s...", stage)
        pause = PATIENCE / 3
