"""The tracks and specs that a worker keeps in memory. A stale track is caught by its commit."""

from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import Any
from weakref import WeakValueDictionary

from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import Track
from prokf.tracks.stepping.append import Addition

TRACK_OVERHEAD = 520
CONFIG_OVERHEAD = 8000
"""Bytes that a cached track or config takes, besides those that grow with its size."""
RECENT_CONFIGS = 64
"""This many configs are kept even if no cached track uses them."""
LONGEST_REMEMBERED_SPEC = 2**16


class TrackCache:
    """Holds the most recently stepped tracks, up to a limit in bytes, and shares their configs."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._free_bytes = limits.cache_bytes
        self._tracks: OrderedDict[str, Track] = OrderedDict()
        self._track_counts: dict[Config, int] = {}
        """How many cached tracks use each config. Its size counts for as long as any does."""
        self._by_stored_json: WeakValueDictionary[bytes, Config] = WeakValueDictionary()
        self._recent: deque[Config] = deque(maxlen=RECENT_CONFIGS)
        self._by_sent_spec: dict[str, Config] = {}
        self.get = self._tracks.get

    def config(self, stored: bytes) -> Config:
        """Return the shared config for a spec as Redis holds it."""
        config = self._by_stored_json.get(stored)
        if config is None:
            config = self._by_stored_json[stored] = Config.read(stored, self._limits)
            self._recent.append(config)
        return config

    def share(self, spec: Any) -> Config:
        """Check a spec as a user sent it, and return the config that its sessions share."""
        # A fleet sends its spec with every request, and checking one costs as much as 30 steps.
        text = repr(spec)
        config = self._by_sent_spec.get(text)
        if config is None:
            config = Config(build_model(spec, self._limits), self._limits)
            config = self._by_stored_json.setdefault(config.stored, config)
            if len(text) <= LONGEST_REMEMBERED_SPEC:
                self._by_sent_spec[text] = config
                if len(self._by_sent_spec) > RECENT_CONFIGS:
                    del self._by_sent_spec[next(iter(self._by_sent_spec))]
        return config

    def put(self, session: str, track: Track) -> None:
        self.drop(session)
        self._tracks[session] = track
        self._free_bytes -= _track_bytes(track)
        if track.config not in self._track_counts:
            self._track_counts[track.config] = 0
            self._free_bytes -= _config_bytes(track.config)
        self._track_counts[track.config] += 1
        self._evict()

    def put_all(self, additions: Iterable[Addition]) -> None:
        """Cache the track after each addition, skipping the bookkeeping for an unchanged config."""
        tracks = self._tracks
        for addition in additions:
            new = addition.after
            old = tracks.get(addition.session)
            if old is None or old.config is not new.config:
                self.put(addition.session, new)
                continue
            tracks[addition.session] = new
            tracks.move_to_end(addition.session)
            # These are the terms of `_track_bytes` that can differ under one config.
            self._free_bytes += (
                len(old.head) + len(old.private) + 4 * len(old.id_marks)
                - len(new.head) - len(new.private) - 4 * len(new.id_marks)
            )  # fmt: skip
        if self._free_bytes < 0:
            self._evict()

    def drop(self, session: str) -> None:
        if old := self._tracks.pop(session, None):
            self._free_bytes += _track_bytes(old)
            self._track_counts[old.config] -= 1
            if not self._track_counts[old.config]:
                del self._track_counts[old.config]
                self._free_bytes += _config_bytes(old.config)

    def _evict(self) -> None:
        while self._free_bytes < 0 and self._tracks:
            self.drop(next(iter(self._tracks)))


def _track_bytes(track: Track) -> int:
    varying = len(track.head) + len(track.private) + 4 * len(track.id_marks)
    return TRACK_OVERHEAD + len(track.state) + len(track.watched) + varying


def _config_bytes(config: Config) -> int:
    return CONFIG_OVERHEAD + 7 * len(config.stored) + 5 * config.model.numbers.nbytes
