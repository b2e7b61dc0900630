"""A device's name as a session's id, for the bridge and for `replay`."""

import re
from collections.abc import Callable
from hashlib import blake2b
from typing import Any

SCHEMES = ("short", "exact")
LONGEST_ID = 128
MOST_REMEMBERED = 2**17


class Names:
    """Gives each name its id, and warns of two names that share one."""

    def __init__(
        self, prefix: str, scheme: str, short_id: Callable[[str], str], warn: Callable[[str], Any]
    ) -> None:
        """`short_id` is the caller's default scheme, and adds the prefix itself."""
        self._prefix, self._is_exact = prefix, scheme == "exact"
        self._short_id, self._warn = short_id, warn
        self._sessions: dict[tuple[str | bytes, str], str] = {}
        self._owners: dict[str, bytes] = {}

    def session(self, name: str | bytes, text: str) -> str:
        """`name` is as it was sent, and `text` what the short scheme starts from."""
        if (session := self._sessions.get((name, text))) is not None:
            return session
        raw = name if isinstance(name, bytes) else name.encode(errors="surrogatepass")
        session = exact_id(raw, self._prefix) if self._is_exact else self._short_id(text)
        if len(self._sessions) == MOST_REMEMBERED:
            self._sessions.clear()
            self._owners.clear()
        # A name can be as long as a payload, so only its start and a hash are kept.
        is_long = len(raw) > 2 * LONGEST_ID
        mark = raw[:LONGEST_ID] + _digest(raw).encode() if is_long else raw
        key = (mark, "") if is_long else (name, text)
        is_known, self._sessions[key] = key in self._sessions, session
        if not is_known and (owner := self._owners.setdefault(session, mark)) != mark:
            self._warn(
                f"{_shown(owner)} and {_shown(mark)} are both session {session}, so their "
                "readings are merged; --ids exact keeps them apart"
            )
        return session


def exact_id(name: bytes, prefix: str) -> str:
    """One to one: `/` becomes `.`, and `.`, `@` and bytes that no id can hold become `@` and hex.

    What would still be no id is cut to fit, and ends in `@@` and a 128-bit hash of the name.
    """
    escaped = re.sub(rb"[^A-Za-z0-9_:/-]", lambda found: b"@%02X" % found[0][0], name)
    session = prefix + escaped.decode().replace("/", ".")
    if len(session) > LONGEST_ID or not session.strip("."):
        ending = "@@" + _digest(name)
        return session[: LONGEST_ID - len(ending)] + ending
    return session


def _digest(name: bytes) -> str:
    return blake2b(name, digest_size=16).hexdigest()


def _shown(name: bytes) -> str:
    return repr(name.decode(errors="backslashreplace"))
