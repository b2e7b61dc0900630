"""What a worker remembers of sessions. It may be stale, since every commit checks it."""

from collections import OrderedDict, deque
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import Track

TRACK_OVERHEAD = 520
CONFIG_OVERHEAD = 8000
RECENT_CONFIGS = 64
LONGEST_AS_SENT = 2**16


class TrackCache:
    def __init__(self, limits: Limits) -> None:
        self._limits, self._room = limits, limits.cache_bytes
        self._tracks: OrderedDict[str, Track] = OrderedDict()
        self._users: dict[Config, int] = {}
        self._configs: WeakValueDictionary[bytes, Config] = WeakValueDictionary()
        self._recent: deque[Config] = deque(maxlen=RECENT_CONFIGS)
        self._as_sent: dict[str, Config] = {}
        self.get = self._tracks.get

    def config(self, stored: bytes) -> Config:
        config = self._configs.get(stored)
        if config is None:
            config = self._configs[stored] = Config.read(stored, self._limits)
            self._recent.append(config)
        return config

    def share(self, spec: Any) -> Config:
        """The one object for a spec as it was sent, which its sessions have in common."""
        # A fleet sends its spec with every request, and checking one costs as much as 30 steps.
        if (config := self._as_sent.get(text := repr(spec))) is None:
            config = Config(build_model(spec, self._limits), self._limits)
            config = self._configs.setdefault(config.stored, config)
            if len(text) <= LONGEST_AS_SENT:
                self._as_sent[text] = config
                if len(self._as_sent) > RECENT_CONFIGS:
                    del self._as_sent[next(iter(self._as_sent))]
        return config

    def put(self, sessions: Sequence[str], tracks: Sequence[Track]) -> None:
        known, room = self._tracks, 0
        for session, track in zip(sessions, tracks, strict=True):
            old, config = known.get(session), track.config
            if old is not None and old.config is config:
                # As in `_own_size`, which would cost a step in bulk a thirtieth more.
                room += len(old.head) + len(old.private) + 4 * len(old.id_marks)
                room -= len(track.head) + len(track.private) + 4 * len(track.id_marks)
                known.move_to_end(session)
            else:
                self.drop(session)
                room -= _own_size(track) + (config not in self._users) * _size(config)
                self._users[config] = self._users.get(config, 0) + 1
            known[session] = track
        self._room += room
        while self._room < 0 and known:
            self.drop(next(iter(known)))

    def drop(self, session: str) -> None:
        if old := self._tracks.pop(session, None):
            self._room += _own_size(old)
            self._users[old.config] -= 1
            if not self._users[old.config]:
                del self._users[old.config]
                self._room += _size(old.config)


def _own_size(track: Track) -> int:
    changing = len(track.head) + len(track.private) + 4 * len(track.id_marks)
    return TRACK_OVERHEAD + len(track.state) + len(track.watched) + changing


def _size(config: Config) -> int:
    return CONFIG_OVERHEAD + 7 * len(config.stored) + 4 * config.model.numbers.nbytes
