"""Stream a file to a server, a session per track."""

import argparse
import hashlib
import re
import time
from pathlib import Path

from prokf.cli.options import add_server_options, within
from prokf.tables.choices import add_file_arguments

ROWS_PER_REQUEST = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    add_server_options(parser)
    parser.add_argument(
        "--speed", **within(float, 1e-9, 1e18), help="times real time; default: flat out"
    )
    parser.add_argument("--prefix", default="", help="goes before each session's id")


def session_id(track: str) -> str:
    """The track's own id where it can be one. A hash keeps altered ones apart."""
    plain = re.sub(r"[^A-Za-z0-9_.:@-]+", "_", track)[:80].strip(".")
    return (
        track
        if plain == track != ""
        else f"{plain}-{hashlib.sha256(track.encode()).hexdigest()[:8]}"
    )


def run(arguments: argparse.Namespace) -> int:
    import numpy as np
    from tqdm import tqdm

    from prokf.tables.modelling import choose_model
    from prokf.tables.recording import load
    from prokf.tables.table import listed
    from prokf.tables.table import note_to_stderr as note
    from prokf_client import APIError, Client

    recording = load(arguments, note)
    spec = choose_model(recording, arguments, note).spec
    stem = "stdin" if arguments.file == "-" else Path(arguments.file).stem
    sessions, due = np.empty(len(recording.lines), object), recording.times.copy()
    for track, rows in recording.tracks.items():
        name = track if track or len(recording.tracks) > 1 else stem
        sessions[rows] = arguments.prefix + session_id(name)
        if session_id(name) != name:
            note(f"{name!r} is session {sessions[rows[0]]}")
        if recording.is_dated.any() and not recording.is_dated[rows[0]]:
            due[rows] += recording.times[recording.is_dated].min()
    order = np.argsort(due, kind="stable")[: np.isfinite(due).sum()]
    due = (due[order] - due[order[0]]) / (arguments.speed or np.inf)

    refused: dict[int, APIError] = {}
    sensor, sent, start = next(iter(spec["sensors"])), 0, time.monotonic()
    with Client(arguments.url) as client, tqdm(total=len(order), unit=" rows", delay=3) as bar:
        while sent < len(order):
            time.sleep(max(0, start + due[sent] - time.monotonic()))
            ready = max(sent + 1, int(np.searchsorted(due, time.monotonic() - start, "right")))
            rows = order[sent : min(ready, sent + ROWS_PER_REQUEST)]
            batch = (
                {
                    "session": sessions[k],
                    "sensor": sensor,
                    "t": recording.times[k],
                    "y": recording.values[k],
                }
                for k in rows
            )
            for row, result in zip(
                rows, client.observe_fleet(batch, spec=spec, cov=False), strict=True
            ):
                if isinstance(result, APIError):
                    refused[int(recording.lines[row])] = result
            sent += len(rows)
            bar.update(len(rows))
    note(f"sent {sent:,} rows to {arguments.url}")
    if refused:
        note(
            f"the server refused {listed(list(refused))}; the first: {next(iter(refused.values()))}"
        )
    return int(bool(refused))
