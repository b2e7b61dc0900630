"""What a key may reach, and what it is using of one worker."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from prokf.errors import Busy, Forbidden
from prokf.keys.file import Key
from prokf.store.index import Quota


class Account:
    """A key at work. One that `takes_a_share` must leave room in each `Pool` for the others."""

    def __init__(self, key: Key, takes_a_share: bool = True) -> None:
        self.key, self.takes_a_share = key, takes_a_share
        self.name, self.prefix = key.name, key.prefix
        self.expires = key.expires.timestamp() if key.expires else math.inf
        self.quota = None if key.max_sessions is None else Quota(key.prefix, key.max_sessions)
        self._paid_until = -math.inf
        """When the key's rate will have covered all the steps that it has taken."""

    def check_reach(self, session: str, name: str = "session") -> None:
        """Refuses an id by its text alone, so the answer cannot show whether it exists."""
        if not session.startswith(self.prefix):
            raise Forbidden(
                f"{name}: got {session[:128]!r}, but this key reaches only ids that start with "
                f"{self.prefix!r}",
                prefix=self.prefix,
            )

    def check_writes(self) -> None:
        """Refuses a key that only reads."""
        if self.key.read_only:
            raise Forbidden("this key is read-only")

    def spend(self, steps: int) -> None:
        """Counts steps against the rate, of which one second's worth may come at once.

        A larger request passes when nothing is owed, and is paid for by waiting afterwards.
        """
        if (rate := self.key.rate) is None:
            return
        now, cost = time.monotonic(), steps / rate
        owed = max(self._paid_until - now, 0)
        if (wait := min(owed, owed + cost - 1)) > 0:
            raise Busy(
                f"this key's rate is {rate:g} steps a second, and {steps} more came too soon",
                retry_after=math.ceil(wait),
            )
        self._paid_until = now + owed + cost


ANYONE = Account(Key("", ""), takes_a_share=False)
"""The caller of a server without keys, and the server itself."""

current_account: ContextVar[Account] = ContextVar("account", default=ANYONE)
"""Whose request is being served. A task that works for several must set it for each."""


class Pool:
    """Something limited that keys share.

    A key may hold as much as it leaves free: half when it is alone, a third each for two, and so
    on. So a newcomer finds room, and nothing need be set aside for the keys that are idle.
    """

    def __init__(self, limit: int, what: str) -> None:
        self._limit, self._what, self._used = limit, what, 0
        self._held: dict[str, int] = {}

    def take(self, account: Account, amount: int = 1, retry_after: int = 1) -> None:
        """A key that holds nothing may take whatever fits, or a large request could never pass."""
        left, held = self._limit - self._used - amount, self._held.get(account.name, 0)
        if left < 0:
            raise Busy(
                f"this worker's limit of {self._limit} {self._what} has no room for {amount} more",
                retry_after=retry_after,
            )
        if held and held + amount > left and account.takes_a_share:
            raise Busy(
                f"this key has {held} {self._what}, and {amount} more would pass its share of "
                f"this worker's limit of {self._limit}",
                retry_after=retry_after,
            )
        self._used, self._held[account.name] = self._used + amount, held + amount

    def give_back(self, account: Account, amount: int = 1) -> None:
        """Undoes all or part of a `take`."""
        self._used -= amount
        self._held[account.name] -= amount

    @contextmanager
    def holding(self, retry_after: int = 1) -> Iterator[None]:
        """Holds one for the current account."""
        self.take(account := current_account.get(), 1, retry_after)
        try:
            yield
        finally:
            self.give_back(account)
