"""Applies one patch to the specs of all the sessions under a prefix."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

from prokf.engine.cache import TrackCache
from prokf.engine.jobs import Caller, Job
from prokf.errors import Invalid, NotFound, Refusal, Unreadable
from prokf.store.sessions import Store
from prokf.tracks.requests.steps import refusal_for_sender, retune_step

PAGE_SIZE = 100

Apply = Callable[[Sequence[Job]], Awaitable[None]]


class Retuning:
    """One such patch, on its way. Every spec is checked before any is changed.

    Sessions that have the patch already are passed over, so sending it again carries on.
    """

    def __init__(self, store: Store, cache: TrackCache, prefix: str, patch: Any) -> None:
        if not isinstance(patch, dict):
            raise Invalid("body: expected an object, the part of the spec to change")
        self._store = store
        self._cache = cache
        self._prefix = prefix
        self._patch = patch
        self._changes_by_spec_hash: dict[int, bool] = {}
        self._errors: dict[str, dict[str, Any]] = {}

    async def run(self, apply: Apply) -> dict[str, Any]:
        """Return how many sessions now have the patch, and the problem of each unreadable one."""
        async for _ in self._pages():
            pass  # this first pass raises if any spec cannot take the patch
        retuned = 0
        async for page in self._pages():
            steps = [retune_step(name, self._patch) for name, changes in page.items() if changes]
            caller = Caller()
            await apply([Job(caller, [step]) for step in steps])
            retuned += len(page)
            for step in steps:
                if isinstance(step.result, Refusal):
                    self._skip_or_raise(step.session, refusal_for_sender(step.result, False))
                    retuned -= 1
        return {"retuned": retuned, "errors": self._errors}

    async def _pages(self) -> AsyncIterator[dict[str, bool]]:
        """Yield pages of sessions, with whether the patch would change each."""
        after = ""
        while sessions := await self._store.page(self._prefix, after, PAGE_SIZE):
            after = sessions[-1]
            page = {}
            for session, stored in zip(sessions, await self._store.load(sessions), strict=True):
                try:
                    if isinstance(stored, Refusal):
                        raise stored
                    page[session] = await self._would_change(stored.spec)
                except Refusal as refusal:
                    self._skip_or_raise(session, refusal)
            yield page

    async def _would_change(self, spec: bytes) -> bool:
        key = hash(spec)
        if key not in self._changes_by_spec_hash:
            config = self._cache.config(spec)
            patched = await asyncio.to_thread(config.patched, self._patch, ())
            self._changes_by_spec_hash[key] = patched is not config
        return self._changes_by_spec_hash[key]

    def _skip_or_raise(self, session: str, refusal: Refusal) -> None:
        """Skip a session that is gone or damaged, since it must not hold up the rest for ever."""
        if isinstance(refusal, Unreadable):
            self._errors[session] = refusal.problem()
        elif not isinstance(refusal, NotFound):
            raise refusal.within(f"session {session!r}") from None
