"""Stream a file to a server, a session per track."""

import argparse
import hashlib
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prokf.bridge.names import SCHEMES, Names
from prokf.cli.file_flags import add_file_arguments, note, options_of, read_input
from prokf.cli.options import add_server_options, one_of, within
from prokf.waiting import PATIENCE, waiting

if TYPE_CHECKING:
    from prokf.tables.inference.recording import Recording

ROWS_PER_REQUEST = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    add_server_options(parser)
    parser.add_argument(
        "--speed", **within(float, 1e-9, 1e18), help="times real time; default: flat out"
    )
    parser.add_argument("--prefix", default="", help="goes before each session's id")
    parser.add_argument(
        "--ids", **one_of(*SCHEMES), default="short", help="exact never gives two tracks one id"
    )


def session_id(track: str) -> str:
    """The track's own id where it can be one. A hash keeps most altered ones apart."""
    plain = re.sub(r"[^A-Za-z0-9_.:@-]+", "_", track)[:80].strip(".")
    return (
        track
        if plain == track != ""
        else f"{plain}-{hashlib.sha256(track.encode()).hexdigest()[:8]}"
    )


def run(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    from prokf.tables.inference.modelling import choose_model
    from prokf.tables.inference.recording import Recording
    from prokf.tables.notes import listed
    from prokf_client import APIError, Client

    source = read_input(arguments, may_stream=True)
    is_whole, pace = isinstance(source, Recording), _Pace(arguments.speed)
    total = len(source.lines) if isinstance(source, Recording) else None
    spec: dict[str, Any] = {}
    known: set[str] = set()
    names = Names(arguments.prefix, arguments.ids, lambda n: arguments.prefix + session_id(n), note)
    sent, has_refused = 0, False
    with (
        Client(arguments.url) as client,
        tqdm(total=total, unit=" rows", delay=PATIENCE, disable=not is_whole) as bar,
    ):
        for recording in [source] if isinstance(source, Recording) else source:
            recording.need_dates()
            if not spec:
                with waiting("choosing the model and its noise"):
                    spec = choose_model(recording, options_of(arguments), note).spec
            sensor = next(iter(spec["sensors"]))
            sessions = _sessions(recording, arguments, names, known)
            refused: dict[int, APIError] = {}
            for rows in pace.batches(recording):
                batch = [{"session": sessions[k], **recording.observation(k, sensor)} for k in rows]
                replies = client.observe_fleet(batch, spec=spec, cov=False)
                for row, reply in zip(rows, replies, strict=True):
                    if isinstance(reply, APIError):
                        refused[int(recording.lines[row])] = reply
                sent += len(rows)
                bar.update(len(rows))
            if refused:
                has_refused, first = True, next(iter(refused.values()))
                note(f"the server refused {listed(list(refused))}; the first: {first}")
    note(f"sent {sent:,} rows to {arguments.url}")
    return int(has_refused)


def _sessions(
    recording: "Recording", arguments: argparse.Namespace, names: Names, known: set[str]
) -> Any:
    """Each row's session. An id that had to change is reported once."""
    import numpy as np

    stem = "stdin" if arguments.file == "-" else Path(arguments.file).stem
    sessions = np.empty(len(recording.lines), object)
    for track, rows in recording.tracks.items():
        name = track if track or len(recording.tracks) > 1 else stem
        sessions[rows] = session = names.session(name, name)
        if session != arguments.prefix + name and name not in known:
            known.add(name)
            note(f"{name!r} is session {session}")
    return sessions


class _Pace:
    def __init__(self, speed: float | None) -> None:
        self._speed = speed or float("inf")
        self._start: tuple[float, float] | None = None

    def batches(self, recording: "Recording") -> Iterator[list[int]]:
        """Rows in time order, each no sooner than it is due."""
        import numpy as np

        due = recording.times.copy()
        for rows in filter(len, recording.tracks.values()):
            if recording.is_dated.any() and not recording.is_dated[rows[0]]:
                due[rows] += recording.times[recording.is_dated].min()
        order = np.argsort(due, kind="stable")[: np.isfinite(due).sum()]
        if not len(order):
            return
        began, first = self._start = self._start or (time.monotonic(), due[order[0]])
        due, sent = began + (due[order] - first) / self._speed, 0
        while sent < len(order):
            time.sleep(max(0, due[sent] - time.monotonic()))
            ready = max(sent + 1, int(np.searchsorted(due, time.monotonic(), "right")))
            yield (batch := order[sent : min(ready, sent + ROWS_PER_REQUEST)].tolist())
            sent += len(batch)
