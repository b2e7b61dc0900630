"""What a worker remembers of sessions. It may be stale, since every commit checks it."""

from collections import OrderedDict, deque
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.track import Track
from prokf.tracks.tuning import Tuning

TRACK_OVERHEAD = 520
TUNING_OVERHEAD = 8000
RECENT_TUNINGS = 64
LONGEST_AS_SENT = 2**16


class TrackCache:
    def __init__(self, limits: Limits) -> None:
        self._limits, self._room = limits, limits.cache_bytes
        self._tracks: OrderedDict[str, Track] = OrderedDict()
        self._users: dict[Tuning, int] = {}
        self._tunings: WeakValueDictionary[bytes, Tuning] = WeakValueDictionary()
        self._recent: deque[Tuning] = deque(maxlen=RECENT_TUNINGS)
        self._as_sent: dict[str, Tuning] = {}
        self.get = self._tracks.get

    def tuning(self, stored: bytes) -> Tuning:
        tuning = self._tunings.get(stored)
        if tuning is None:
            tuning = self._tunings[stored] = Tuning.read(stored, self._limits)
            self._recent.append(tuning)
        return tuning

    def share(self, spec: Any) -> Tuning:
        """The one object for a spec as it was sent, which its sessions have in common."""
        # A fleet sends its spec with every request, and checking one costs as much as 30 steps.
        if (tuning := self._as_sent.get(text := repr(spec))) is None:
            tuning = Tuning(build_model(spec, self._limits), self._limits)
            tuning = self._tunings.setdefault(tuning.stored, tuning)
            if len(text) <= LONGEST_AS_SENT:
                self._as_sent[text] = tuning
                if len(self._as_sent) > RECENT_TUNINGS:
                    del self._as_sent[next(iter(self._as_sent))]
        return tuning

    def put(self, sessions: Sequence[str], tracks: Sequence[Track]) -> None:
        known, room = self._tracks, 0
        for session, track in zip(sessions, tracks, strict=True):
            old, tuning = known.get(session), track.tuning
            if old is not None and old.tuning is tuning:
                # As in `_own_size`, which would cost a step in bulk a thirtieth more.
                room += len(old.head) + len(old.private) + 4 * len(old.id_marks)
                room -= len(track.head) + len(track.private) + 4 * len(track.id_marks)
                known.move_to_end(session)
            else:
                self.drop(session)
                room -= _own_size(track) + (tuning not in self._users) * _size(tuning)
                self._users[tuning] = self._users.get(tuning, 0) + 1
            known[session] = track
        self._room += room
        while self._room < 0 and known:
            self.drop(next(iter(known)))

    def drop(self, session: str) -> None:
        if old := self._tracks.pop(session, None):
            self._room += _own_size(old)
            self._users[old.tuning] -= 1
            if not self._users[old.tuning]:
                del self._users[old.tuning]
                self._room += _size(old.tuning)


def _own_size(track: Track) -> int:
    changing = len(track.head) + len(track.private) + 4 * len(track.id_marks)
    return TRACK_OVERHEAD + len(track.state) + len(track.watched) + changing


def _size(tuning: Tuning) -> int:
    return TUNING_OVERHEAD + 7 * len(tuning.stored) + 4 * tuning.model.numbers.nbytes
