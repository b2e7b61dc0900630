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

RESERVE_BYTES = 16 * 2**20
"""The room kept free for deletions and commits in flight. It is at most 1/16 of the disk."""
AMPLE_BYTES = 2**30
"""With more than this free, no write has just run out of room: Redis writes less at once."""
AMPLE_SECONDS = 0.05
"""For this long after ample room was seen, the check before a commit is skipped."""
LARGE_CHANGE_BYTES = 2**16
"""A change this large is always confirmed, which also catches a disk quota or a faulty disk.

Beside such a change, the extra round trip is cheap.
"""


class Space(Struct):
    """A disk's free and total size, in bytes."""

    free: int
    total: int


def disk_space(folder: Path | str) -> Space:
    """Measure the disk that holds `folder`."""
    try:
        status = os.statvfs(folder)
    except OSError as error:
        raise Unavailable(f"cannot see the disk that Redis writes to: {error.strerror}") from None
    return Space(status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize)


class Disk:
    """Watches the free space on the disk that Redis writes to."""

    def __init__(self, folder: Path, backend: Backend) -> None:
        self.folder = str(folder)
        self._backend = backend
        self._ample_until = 0.0

    def require_room(self, size: int, may_use_reserve: bool = False) -> None:
        """Raise `Unavailable` unless the disk has room for a change of `size` bytes."""
        if time.monotonic() < self._ample_until:
            return
        space = disk_space(self.folder)
        reserve = 0 if may_use_reserve else min(RESERVE_BYTES, space.total // 16)
        if space.free < size + reserve:
            raise Unavailable(
                f"the disk that holds the data is full ({space.free:,} bytes free); "
                "nothing was changed"
            )

    def needs_confirmation(self, size: int = 0) -> bool:
        """Return whether what Redis has just answered may be missing from its append-only file.

        `size` is that of the change in bytes. If the answer is yes, call `confirm`.
        """
        is_ample = disk_space(self.folder).free > AMPLE_BYTES
        self._ample_until = time.monotonic() + AMPLE_SECONDS if is_ample else 0.0
        return size >= LARGE_CHANGE_BYTES or not is_ample

    async def confirm(self) -> None:
        """Raise `Unavailable` unless all that Redis has answered so far is in its file.

        Each master is sent a write that changes nothing, which it refuses if an earlier one failed.
        """
        try:
            async with asyncio.timeout(TIMEOUT):
                for link, tag in self._backend.masters().items():
                    await link.send((b"DEL", f"prokf:{{{tag}}}:log"))
        except FAILURES as error:
            raise Unavailable(
                f"Redis may have failed to write to its disk ({str(error)[:200] or 'no answer'}). "
                "A change may have been stored: resend an observation with its id"
            ) from None
