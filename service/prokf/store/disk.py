"""Keeps a full disk from losing acknowledged changes.

Unless it syncs every write, Redis answers a command even if writing it to the append-only file
failed, and refuses only the writes that come after. So changes stop while there is still room, and
near the end a reply counts only once a further write has been accepted.
"""

import asyncio
import os
import time
from pathlib import Path

from msgspec import Struct

from prokf.errors import Unavailable
from prokf.store.backend import Backend
from prokf.store.link import FAILURES, TIMEOUT

RESERVE = 16 * 2**20
"""Left for deletions and for commits in flight; on a tiny disk, a sixteenth of it."""
AMPLE = 2**30
"""More than Redis ever writes at once, so with this much free no write has just run out of room."""
AMPLE_SECONDS = 0.05
"""For so long the look after one commit also serves as the look before the next."""
LARGE_CHANGE = 2**16
"""From this size a round trip is cheap, so a quota or a faulty disk is looked for too."""


class Space(Struct):
    free: int
    total: int


def space_in(folder: Path | str) -> Space:
    try:
        status = os.statvfs(folder)
    except OSError as error:
        raise Unavailable(f"cannot see the disk that Redis writes to: {error.strerror}") from None
    return Space(status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize)


class Disk:
    def __init__(self, folder: Path, backend: Backend) -> None:
        self.folder, self._backend = str(folder), backend
        self._ample_until = 0.0

    def require_room(self, size: int, may_use_reserve: bool = False) -> None:
        if time.monotonic() < self._ample_until:
            return
        space = space_in(self.folder)
        if space.free < size + (0 if may_use_reserve else min(RESERVE, space.total // 16)):
            raise Unavailable(
                f"the disk that holds the data is full ({space.free:,} bytes free); "
                "nothing was changed"
            )

    def is_in_doubt(self, size: int = 0) -> bool:
        """Whether what Redis has just answered may be missing from its file."""
        is_ample = space_in(self.folder).free > AMPLE
        self._ample_until = time.monotonic() + AMPLE_SECONDS if is_ample else 0.0
        return size >= LARGE_CHANGE or not is_ample

    async def confirm(self) -> None:
        """Raises unless all that Redis has answered so far is in its file."""
        try:
            async with asyncio.timeout(TIMEOUT):
                for link, tag in self._backend.masters().items():
                    await link.send((b"DEL", f"prokf:{{{tag}}}:log"))
        except FAILURES as error:
            raise Unavailable(
                f"Redis may have failed to write to its disk ({str(error)[:200] or 'no answer'}). "
                "A change may have been stored: resend an observation with its id"
            ) from None
