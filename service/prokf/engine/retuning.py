"""One patch for many sessions."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

from prokf.engine.cache import TrackCache
from prokf.engine.queue import Caller
from prokf.errors import Invalid, NotFound, Refusal, Unreadable
from prokf.record import Kind
from prokf.store.sessions import Store
from prokf.tracks.requests.jobs import Job, refusal_of

AT_ONCE = 100

Apply = Callable[[Sequence[Job], Caller], Awaitable[None]]


class Retuning:
    """Every spec is checked before any is changed.

    Sessions that have the patch already are passed over, so sending it again carries on.
    """

    def __init__(self, store: Store, cache: TrackCache, prefix: str, patch: Any) -> None:
        if not isinstance(patch, dict):
            raise Invalid("body: expected an object, the part of the spec to change")
        self._store, self._cache, self._prefix, self._patch = store, cache, prefix, patch
        self._changes: dict[int, bool] = {}
        self._errors: dict[str, Any] = {}

    async def run(self, apply: Apply) -> dict[str, Any]:
        """How many sessions now have the patch, and the problem of each that is unreadable."""
        async for _ in self._pages():
            pass
        retuned = 0
        async for page in self._pages():
            names = [session for session, changes in page.items() if changes]
            fields, kinds = {"patch": [self._patch]}, [int(Kind.RETUNE)]
            jobs = [Job([name], kinds, fields, [place]) for place, name in enumerate(names)]
            await apply(jobs, caller := Caller([b""] * len(jobs)))
            retuned += len(page)
            for session, result in zip(names, caller.results, strict=True):
                if isinstance(result, Refusal):
                    self._pass_over(session, refusal_of(result, is_list=False))
                    retuned -= 1
        return {"retuned": retuned, "errors": self._errors}

    async def _pages(self) -> AsyncIterator[dict[str, bool]]:
        """Sessions, and whether the patch changes each."""
        after = ""
        while names := await self._store.page(self._prefix, after, AT_ONCE):
            page, after = {}, names[-1]
            for session, stored in zip(names, await self._store.load(names), strict=True):
                try:
                    if isinstance(stored, Refusal):
                        raise stored
                    page[session] = await self._is_changed(stored.spec)
                except Refusal as refusal:
                    self._pass_over(session, refusal)
            yield page

    async def _is_changed(self, spec: bytes) -> bool:
        if (key := hash(spec)) not in self._changes:
            config = self._cache.config(spec)
            patched = await asyncio.to_thread(config.patched, self._patch, ())
            self._changes[key] = patched is not config
        return self._changes[key]

    def _pass_over(self, session: str, refusal: Refusal) -> None:
        """Only one that is gone or damaged, which must not hold up the rest for ever."""
        if isinstance(refusal, Unreadable):
            self._errors[session] = refusal.problem()
        elif not isinstance(refusal, NotFound):
            raise refusal.within(f"session {session!r}") from None
