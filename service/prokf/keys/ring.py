"""The keys that a worker accepts now: those it was started with, and those in the key file."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path

import structlog

from prokf.errors import Invalid, Unauthorized
from prokf.keys import file, usage
from prokf.keys.accounts import Account
from prokf.keys.file import Key

CHECK_SECONDS = 1.0

log = structlog.get_logger()


class KeyRing:
    """With a key file it `has_keys` even while that is empty or damaged."""

    def __init__(
        self, write_keys: Sequence[str], read_keys: Sequence[str], path: Path | None
    ) -> None:
        given = [Key("PROKF_READ_KEY", file.digest(k.encode()), read_only=True) for k in read_keys]
        given += [Key("PROKF_API_KEY", file.digest(k.encode())) for k in write_keys]
        self._given = {key.sha256: Account(key, takes_a_share=False) for key in given}
        self.has_keys = bool(given or path)
        self._path, self._accounts = path, self._given
        self._content: bytes | None = None
        self._complaint = ""
        self._holders: dict[asyncio.Timeout, Account] = {}
        self.reload()

    def find(self, secret: bytes) -> Account:
        """What is looked up is a hash, so the time taken says nothing about any key."""
        account = self._accounts.get(file.digest(secret))
        if account is None:
            raise Unauthorized("Authorization: expected `Bearer` and a key that this server knows")
        if time.time() >= account.expires:
            raise Unauthorized(f"Authorization: this key expired at {account.key.expires}")
        return account

    def reload(self) -> None:
        """Takes up a change of the file, or logs once why it cannot."""
        if self._path is None:
            return
        try:
            # Contents are compared, since a file's times can miss a change.
            if (content := file.read(self._path)) == self._content:
                return
            self._content = content
            keys = file.parse(content, self._path)
        except Invalid as fault:
            if fault.detail != self._complaint:
                log.error("keeping the last good keys", why=fault.detail)
            self._content, self._complaint = None, fault.detail
            return
        kept = {account.key: account for account in self._accounts.values()}
        self._accounts = {key.sha256: kept.get(key) or Account(key) for key in keys} | self._given
        self._complaint = ""
        log.info("read the keys", keys=len(keys))

    @asynccontextmanager
    async def while_valid(self, account: Account) -> AsyncIterator[None]:
        """Interrupts its body with `Unauthorized` once the key is revoked, changed or expired."""
        try:
            async with asyncio.timeout(None) as holder:
                self._holders[holder] = account
                yield
        except TimeoutError:
            if not holder.expired():
                raise
            raise Unauthorized("the key was revoked or changed, or has expired") from None
        finally:
            self._holders.pop(holder, None)

    @asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        """Follows the file and the clock, and keeps the metrics up to date."""
        watch = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            watch.cancel()

    async def _watch(self) -> None:
        # A thread of its own: in the shared pool, long exports could hold up a revocation.
        with ThreadPoolExecutor(1, "keys") as thread:
            while self.has_keys:
                await asyncio.sleep(CHECK_SECONDS)
                await asyncio.wrap_future(thread.submit(self.reload))
                self._interrupt_lapsed()
                usage.write()

    def _interrupt_lapsed(self) -> None:
        now = time.time()
        for holder, account in list(self._holders.items()):
            if self._accounts.get(account.key.sha256) is not account or now >= account.expires:
                del self._holders[holder]
                holder.reschedule(0)
