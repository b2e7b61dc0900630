"""MQTT's topic filters. A broker delivers by a session's subscriptions, past ones included."""

import re
from collections.abc import Sequence
from zlib import crc32

from paho.mqtt.matcher import MQTTMatcher

from prokf.errors import Invalid

LARGEST_IDENTIFIER = 2**28 - 1
MOST_REMEMBERED = 2**14
_SHARING = re.compile(r"^(\$share/[^/]+|\$queue)/")


class Filters:
    def __init__(self, filters: Sequence[str]) -> None:
        self.all = list(dict.fromkeys(filters))
        self.are_shared = all(map(_SHARING.match, self.all))
        plain = [_SHARING.sub("", text) for text in self.all]
        # Brokers give other meanings to $, under which a filter does not look like its topics.
        self._is_opaque = any(text.startswith("$") for text in plain)
        self._matcher = MQTTMatcher()
        for text, bare in zip(self.all, plain, strict=True):
            _check(text)
            self._matcher[bare] = True
        self._latest: dict[int, tuple[int, set[int]]] = {}

    def name(self, topic: str) -> bool:
        """Whether any of them matches it."""
        return self._is_opaque or any(self._matcher.iter_match(topic))

    def is_copy(self, topic: str, payload: bytes, identifiers: Sequence[int]) -> bool:
        """Whether it repeats its topic's last message, by a subscription that has not brought it.

        An equal message that was published again comes by the same subscription.
        """
        content, through = hash(payload), set(identifiers or [0])
        last, seen = self._latest.get(hash(topic), (None, through))
        if last == content and seen.isdisjoint(through):
            seen |= through
            return True
        if len(self._latest) == MOST_REMEMBERED:
            self._latest.clear()
        self._latest[hash(topic)] = content, through
        return False


def identifier(text: str) -> int:
    """Of a filter's subscription. It is the same in every run, as the session outlives each."""
    return 1 + crc32(text.encode()) % LARGEST_IDENTIFIER


def _check(text: str) -> None:
    *levels, last = text.split("/")
    names = [level for level in (*levels, last.removeprefix("#") and last) if level != "+"]
    if not text or any("+" in name or "#" in name for name in names):
        raise Invalid(f"--topic: got {text!r}; + stands for a whole level, and # for the last")
