"""A track with the last of its stored entries."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

from prokf import record
from prokf.tracks.requests.operations import FIRST_REVISION
from prokf.tracks.state import entries, migration
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.track import Track

EVERYTHING = 2**31
DEPTHS = (8, 64, 1024, EVERYTHING)
"""How many entries to try a late reading or a repeated id with, in turn."""


def to_load(depth: int, checkpoint_steps: int) -> int:
    """So many entries reach `depth` back, and then to a checkpoint."""
    return min(depth + checkpoint_steps - 1, EVERYTHING)


def from_checkpoint(log: Sequence[Entry], kept: int, config: Config) -> Sequence[Entry]:
    """The last `kept` entries, and those before them that it takes to start at a checkpoint."""
    # A retune lets go of the specs of entries that only wait to be trimmed.
    beyond = range(len(log) - config.window - 1, -1, -1)
    log = log[next((k + 1 for k in beyond if not config.has(revisions_of(log[k]))), 0) :]
    oldest = max(len(log) - kept, 0)
    places = chain(range(oldest, -1, -1), range(oldest + 1, len(log)))
    return log[next(place for place in places if log[place].point.is_whole) :]


def revisions_of(entry: Entry) -> tuple[int, int]:
    return entry.operation.revision, entry.point.revision or FIRST_REVISION


class LogTail:
    def __init__(
        self, track: Track, raws: Sequence[bytes] = (), depth: int = 0, ids: bytes | None = None
    ) -> None:
        """`raws` are the last entries as they are stored, of which `depth` were asked for.

        `ids` are the hashes of the session's recent observation ids, if they were loaded.
        """
        self.track, self.raws, self.ids = track, raws if track.stored else [track.head], ids
        self.is_partial = len(raws) == depth and bool(track.stored)
        """Whether older entries may be stored."""

    @property
    def kept(self) -> Sequence[bytes]:
        """Without those that are stored only until the log is next trimmed."""
        return self.raws[-self.track.kept() :]

    @cached_property
    def decoded(self) -> list[Entry]:
        return migration.read_log(self.raws) if self.raws else []

    @property
    def entries(self) -> Sequence[Entry]:
        """Those that are kept, from a checkpoint on. The last is whole."""
        *older, head = self.decoded
        log = [*older, entries.whole_head(head, self.track.private)]
        return from_checkpoint(log, self.track.kept(), self.track.config)

    @cached_property
    def by_id(self) -> dict[str, bytes]:
        """In the present format."""
        return {record.id_of(raw): raw for raw in migration.current(self.raws)}
