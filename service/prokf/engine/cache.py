"""What a worker remembers of sessions. It may be stale, since every commit checks it."""

from collections import OrderedDict, deque
from collections.abc import Sequence
from weakref import WeakValueDictionary

from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.tracks.track import Track
from prokf.tracks.tuning import Tuning

TRACK_OVERHEAD = 520
TUNING_OVERHEAD = 8000
RECENT_TUNINGS = 64


class TrackCache:
    def __init__(self, limits: Limits) -> None:
        self._limits, self._room = limits, limits.cache_bytes
        self._tracks: OrderedDict[str, Track] = OrderedDict()
        self._users: dict[Tuning, int] = {}
        self._tunings: WeakValueDictionary[bytes, Tuning] = WeakValueDictionary()
        self._recent: deque[Tuning] = deque(maxlen=RECENT_TUNINGS)
        self.get = self._tracks.get

    def tuning(self, stored: bytes) -> Tuning:
        tuning = self._tunings.get(stored)
        if tuning is None:
            tuning = self._tunings[stored] = Tuning.read(stored, self._limits)
            self._recent.append(tuning)
        return tuning

    def share(self, model: Model) -> Tuning:
        """The one object for this spec, which its sessions have in common."""
        tuning = Tuning(model, self._limits)
        return self._tunings.setdefault(tuning.stored, tuning)

    def put(self, sessions: Sequence[str], tracks: Sequence[Track]) -> None:
        known, room = self._tracks, 0
        for session, track in zip(sessions, tracks, strict=True):
            old, tuning = known.get(session), track.tuning
            if old is not None and old.tuning is tuning:
                room += _own_size(old) - _own_size(track)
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
    return TRACK_OVERHEAD + len(track.head) + len(track.private) + len(track.state) + len(track.ids)


def _size(tuning: Tuning) -> int:
    return TUNING_OVERHEAD + 7 * len(tuning.stored) + 4 * tuning.model.numbers.nbytes
