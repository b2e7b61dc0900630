"""The websockets. Estimates reach every socket through the feed, the sender's included."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from pydantic import Field, TypeAdapter
from typing_extensions import TypedDict

from prokf.api import bodies, replies
from prokf.api.parameters import LARGEST_SEQ, Prefix, Session, Shown, TheEngine
from prokf.engine import metrics
from prokf.engine.queue import Caller
from prokf.engine.service import Engine
from prokf.engine.subscription import ONLY, Interest, Subscription
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.ids import ID_PATTERN
from prokf.keys.accounts import current_account
from prokf.spec.base import validate
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.requests.jobs import Duplicate, Job, refusal_of

PROTOCOL = "prokf"
WINDOW = 2000
"""Observations of one socket that may be unanswered before it is no longer read."""
LONGEST_BATCH = 256
GONE = 4404

Only = Literal["surprising", "events"] | None

router = APIRouter(prefix="/v1")


class _Resume(TypedDict):
    resume: dict[
        Annotated[str, Field(pattern=ID_PATTERN)], Annotated[int, Field(ge=0, le=LARGEST_SEQ)]
    ]


_RESUME = TypeAdapter(_Resume)


@router.websocket("/sessions/{id}/stream")
async def session_stream(
    socket: WebSocket,
    engine: TheEngine,
    session: Session,
    wanted: Shown,
    after: Annotated[int | None, Query(ge=0, le=LARGEST_SEQ)] = None,
    batch: bool = False,
    only: Only = None,
) -> None:
    interest = Interest(session, "", wanted, ONLY[only] if only else 0)
    async with engine.subscribe(interest, after) as subscription:
        await _Conversation(socket, engine, subscription, batch).run(resumes=False)


@router.websocket("/stream")
async def fleet_stream(
    socket: WebSocket,
    engine: TheEngine,
    prefix: Prefix,
    wanted: Shown,
    resume: bool = False,
    batch: bool = False,
    only: Only = None,
) -> None:
    interest = Interest(None, prefix, wanted, ONLY[only] if only else 0)
    async with engine.subscribe(interest, None) as subscription:
        await _Conversation(socket, engine, subscription, batch).run(resume)


class _Conversation:
    def __init__(
        self, socket: WebSocket, engine: Engine, subscription: Subscription, batch: bool
    ) -> None:
        """With `batch`, whatever is ready goes out as one JSON list."""
        self._batch = batch
        self._socket, self._engine, self._subscription = socket, engine, subscription
        self._unanswered = 0
        self._progress = asyncio.Event()

    async def run(self, resumes: bool) -> None:
        offered = self._socket.scope.get("subprotocols", ())
        with suppress(WebSocketDisconnect):
            # So that a client which gave no `after` can resume before it has received anything.
            position = self._subscription.position
            headers = [] if position is None else [(b"prokf-after", b"%d" % position)]
            await self._socket.accept(PROTOCOL if PROTOCOL in offered else None, headers)
            if resumes:
                await self._handle_next(self._resume, self._engine.limits.body_bytes)
            tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._speak())]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _speak(self) -> None:
        while not self._subscription.is_over:
            texts = await self._subscription.next_messages()
            if self._batch:
                parts = (texts[k : k + LONGEST_BATCH] for k in range(0, len(texts), LONGEST_BATCH))
                texts = [b"[%b]" % b",".join(part) for part in parts]
            for text in texts:
                await self._socket.send_text(text.decode())
            self._progress.set()
            await asyncio.sleep(0)
        await self._socket.close(GONE, "the session is gone")

    async def _listen(self) -> None:
        while True:
            while self._unanswered + self._subscription.unsaid >= WINDOW:
                self._progress.clear()
                await self._progress.wait()
            await self._handle_next(self._observe, self._engine.limits.message_bytes)

    async def _handle_next(self, handle: Callable[[Any], Awaitable[None]], limit: int) -> None:
        message = await self._socket.receive()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        data, body = message.get("bytes") or (message.get("text") or "").encode(), None
        try:
            if len(data) > limit:
                raise TooLarge(f"message: got {len(data)} bytes, the limit is {limit}")
            body = bodies.parse_json(data, self._engine.limits)
            await handle(body)
        except Refusal as refusal:
            self._refuse(refusal, body)

    def _refuse(self, refusal: Refusal, body: Any) -> None:
        """Names the observations refused, so that a client can tell which to resend."""
        session = self._subscription.session or (isinstance(body, dict) and body.get("session"))
        message = replies.error_message(refusal, session, body)
        if (labels := bodies.ids_in(body)) is not None:
            message["ids"] = labels
        self._say_error(message)

    def _say_error(self, message: dict[str, Any]) -> None:
        metrics.REFUSALS.labels(message["error"]["status"]).inc()
        self._subscription.say(message)

    async def _resume(self, body: Any) -> None:
        positions, prefix = validate(_RESUME, body)["resume"], self._subscription.prefix
        if strangers := [session for session in positions if not session.startswith(prefix)]:
            raise Invalid(f"resume: got {strangers[0]!r}, expected the prefix {prefix!r}")
        for session, seq in positions.items():
            self._subscription.resume(session, seq)

    async def _observe(self, body: Any) -> None:
        current_account.get().check_writes()
        if (session := self._subscription.session) is not None:
            job = await bodies.session_job(session, "observations", body, self._engine.limits)
            caller = Caller([b""] * len(job.sessions))

            def refuse_whole() -> None:
                if isinstance(caller.results[0], Refusal):
                    self._refuse(refusal_of(caller.results[0], job.is_list), body)

            self._submit([job] if job.sessions else [], job.sessions, caller, refuse_whole)
            return
        if not (isinstance(body, dict) and body.keys() & {"observations", "columns"}):
            body = {"observations": body if isinstance(body, list) else [body]}
        fleet = await bodies.fleet_of(self._engine, body, self._subscription.prefix)

        def refuse_each() -> None:
            for place, refusal in replies.refusals_in(fleet).items():
                session, observation = fleet.sessions[place], fleet.observation(place)
                self._say_error(replies.error_message(refusal, session, observation))

        self._submit(fleet.jobs, fleet.sessions, Caller(fleet.results, fleet.template), refuse_each)
        if not fleet.jobs:
            refuse_each()

    def _submit(
        self, jobs: list[Job], sessions: list[str], caller: Caller, say_refusals: Callable[[], None]
    ) -> None:
        subscription, results = self._subscription, caller.results

        def finished() -> None:
            self._unanswered -= len(results)
            self._progress.set()
            say_refusals()
            # A duplicate is no change, so the feed will not answer it.
            if Duplicate in map(type, results):
                again = {k: r for k, r in enumerate(results) if isinstance(r, Duplicate)}
                names = [sessions[place] for place in again]
                wanted = subscription.wanted - {"events"}  # the feed has those, once
                for estimate in describe(names, list(again.values()), wanted):
                    subscription.say(estimate)

        if jobs:
            self._engine.submit(jobs, caller, finished)
            self._unanswered += len(results)
