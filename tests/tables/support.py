from pathlib import Path

from prokf.tables.inference.recording import load
from prokf.tables.input.formats import read_bytes
from prokf.tables.options import Options

SAMPLES = Path(__file__).parent / "samples"
CLEAN = """time,id,lat,lon
2024-03-14T10:00:00Z,007,50.5,-1.25
2024-03-14T10:00:01Z,3e3078,51.5,-2.25
2024-03-14T10:00:02Z,007,50.75,-1.5
2024-03-14T10:00:03Z,3e3078,51.75,-2.5
"""


def read(content, **options):
    """A recording of a path, bytes or text, with what was said of it as `notes`."""
    raw = content.read_bytes() if isinstance(content, Path) else content
    raw, options, notes = raw.encode() if isinstance(raw, str) else raw, Options(**options), []
    recording = load(read_bytes(raw, "input", options, notes.append), options, notes.append)
    recording.notes = "\n".join(notes)
    return recording


def sizes(recording):
    return {key: len(rows) for key, rows in recording.tracks.items()}
