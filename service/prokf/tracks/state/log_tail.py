"""A track together with the last entries of its log, for work that needs more than the present."""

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
"""How many entries to load for a late reading or a duplicate, in turn, until they are enough."""


class LogTail:
    """A session's track, and as many of its last entries as were loaded."""

    def __init__(
        self, track: Track, raws: Sequence[bytes] = (), depth: int = 0, ids: bytes | None = None
    ) -> None:
        """`raws` are the last entries as they are stored, of which `depth` were asked for.

        `ids` are the hashes of the session's recent ids, or None if they were not loaded.
        """
        self.track = track
        self.raws = raws if track.stored else [track.head]
        self.ids = ids
        self.is_partial = len(raws) == depth and bool(track.stored)
        """Whether the log may have older entries than these."""

    @property
    def kept(self) -> Sequence[bytes]:
        """The stored entries, without those that only wait for the log to be trimmed."""
        return self.raws[-self.track.kept() :]

    @cached_property
    def decoded(self) -> list[Entry]:
        return migration.read_log(self.raws) if self.raws else []

    @property
    def entries(self) -> Sequence[Entry]:
        """The kept entries, starting at a checkpoint. The last one has its private state too."""
        *older, head = self.decoded
        log = [*older, entries.whole_head(head, self.track.private)]
        return from_checkpoint(log, self.track.kept(), self.track.config)

    @cached_property
    def by_id(self) -> dict[str, bytes]:
        """The entries in the present format, by the ids of their steps."""
        return {record.id_of(raw): raw for raw in migration.all_as_current(self.raws)}


def depth_with_checkpoint(depth: int, checkpoint_steps: int) -> int:
    """Return how many entries to load to reach `depth` back, and from there to a checkpoint."""
    return min(depth + checkpoint_steps - 1, EVERYTHING)


def from_checkpoint(log: Sequence[Entry], kept: int, config: Config) -> Sequence[Entry]:
    """Return the last `kept` entries, and those before them back to a checkpoint.

    If there is no checkpoint before them, start at the first one among them.
    """
    # A retune forgets the specs of entries that only wait to be trimmed, so those cannot be used.
    for index in reversed(range(len(log) - config.window)):
        if not config.has(revisions_of(log[index])):
            log = log[index + 1 :]
            break
    oldest = max(len(log) - kept, 0)
    candidates = chain(range(oldest, -1, -1), range(oldest + 1, len(log)))
    return log[next(index for index in candidates if log[index].point.is_whole) :]


def revisions_of(entry: Entry) -> tuple[int, int]:
    """Return the revisions of the spec that an entry needs: its operation's and its state's."""
    return entry.operation.revision, entry.point.revision or FIRST_REVISION
