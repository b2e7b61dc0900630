"""The websockets. Estimates reach every socket through the feed, the sender's included."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from pydantic import Field, TypeAdapter
from typing_extensions import TypedDict

from prokf.api import bodies, replies
from prokf.api.parameters import LARGEST_SEQ, Prefix, SessionId, TheEngine, WantedFields
from prokf.engine import metrics
from prokf.engine.jobs import Caller, Job
from prokf.engine.service import Engine
from prokf.engine.subscription import ONLY, Interest, Subscription, View
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.ids import ID_PATTERN
from prokf.keys.accounts import current_account
from prokf.spec.base import validate
from prokf.tracks.estimates.rendering import describe
from prokf.tracks.requests.steps import Duplicate, Step, read_steps, refusal_for_sender

PROTOCOL = "prokf"
WINDOW = 2000
"""While this many of a socket's observations are unanswered, it is not read."""
LONGEST_BATCH = 256
GONE = 4404
"""The close code for a session that has been deleted or has expired."""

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
    session: SessionId,
    wanted: WantedFields,
    after: Annotated[int | None, Query(ge=0, le=LARGEST_SEQ)] = None,
    batch: bool = False,
    only: Only = None,
) -> None:
    interest = Interest(session, "", View(wanted, ONLY[only] if only else 0))
    async with engine.subscribe(interest, after) as subscription:
        await _Conversation(socket, engine, subscription, batch).run(resumes=False)


@router.websocket("/stream")
async def fleet_stream(
    socket: WebSocket,
    engine: TheEngine,
    prefix: Prefix,
    wanted: WantedFields,
    resume: bool = False,
    batch: bool = False,
    only: Only = None,
) -> None:
    interest = Interest(None, prefix, View(wanted, ONLY[only] if only else 0))
    async with engine.subscribe(interest, None) as subscription:
        await _Conversation(socket, engine, subscription, batch).run(resume)


class _Conversation:
    """One open websocket. One task reads observations from it, and another writes estimates."""

    def __init__(
        self, socket: WebSocket, engine: Engine, subscription: Subscription, batch: bool
    ) -> None:
        """With `batch`, whatever is ready goes out as one JSON list."""
        self._socket = socket
        self._engine = engine
        self._subscription = subscription
        self._batch = batch
        self._unanswered = 0
        self._progress = asyncio.Event()
        """Set whenever the backlog that `WINDOW` limits may have shrunk."""

    async def run(self, resumes: bool) -> None:
        """Serve the socket until it closes. If it `resumes`, its first message says from where."""
        offered = self._socket.scope.get("subprotocols", ())
        with suppress(WebSocketDisconnect):
            # So that a client which gave no `after` can resume before it has received anything.
            position = self._subscription.position
            headers = [] if position is None else [(b"prokf-after", b"%d" % position)]
            await self._socket.accept(PROTOCOL if PROTOCOL in offered else None, headers)
            if resumes:
                await self._handle_next(self._resume, self._engine.limits.body_bytes)
            tasks = [
                asyncio.create_task(self._keep_reading()),
                asyncio.create_task(self._keep_writing()),
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _keep_writing(self) -> None:
        while not self._subscription.is_over:
            texts = await self._subscription.next_messages()
            if self._batch:
                parts = (texts[k : k + LONGEST_BATCH] for k in range(0, len(texts), LONGEST_BATCH))
                texts = [b"[%b]" % b",".join(part) for part in parts]
            for text in texts:
                await self._socket.send({"type": "websocket.send", "text": text.decode()})
            self._progress.set()
        await self._socket.close(GONE, "the session is gone")

    async def _keep_reading(self) -> None:
        observe = self._observe_fleet if self._subscription.session is None else self._observe
        while True:
            while self._unanswered + self._subscription.unsaid >= WINDOW:
                self._progress.clear()
                await self._progress.wait()
            await self._handle_next(observe, self._engine.limits.message_bytes)

    async def _handle_next(self, handle: Callable[[Any], Awaitable[None]], limit: int) -> None:
        """Read one message and pass its JSON to `handle`. Tell the client of any refusal."""
        message = await self._socket.receive()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        data = message.get("bytes") or (message.get("text") or "").encode()
        body = None
        try:
            if len(data) > limit:
                raise TooLarge(f"message: got {len(data)} bytes, the limit is {limit}")
            body = bodies.parse_json(data, self._engine.limits)
            await handle(body)
        except Refusal as refusal:
            self._refuse_message(refusal, body)

    async def _resume(self, body: Any) -> None:
        positions = validate(_RESUME, body)["resume"]
        prefix = self._subscription.prefix
        if strangers := [session for session in positions if not session.startswith(prefix)]:
            raise Invalid(f"resume: got {strangers[0]!r}, expected the prefix {prefix!r}")
        for session, seq in positions.items():
            self._subscription.resume(session, seq)

    async def _observe(self, body: Any) -> None:
        """Queue an observation or a list for the socket's one session."""
        current_account.get().check_writes()
        session = self._subscription.session
        assert session is not None
        is_list = isinstance(body, list)
        if is_list:
            steps = await bodies.read_list(session, body, self._engine.limits)
        else:
            steps = read_steps(session, "observations", body, self._engine.limits)

        def on_done() -> None:
            if isinstance(steps[0].result, Refusal):
                self._refuse_message(refusal_for_sender(steps[0].result, is_list), body)
            self._finish(steps)

        if steps:
            self._engine.submit([Job(Caller(), steps, is_list)], on_done)
            self._unanswered += len(steps)

    async def _observe_fleet(self, body: Any) -> None:
        """Queue observations that name their sessions: one, a list, or a whole fleet request."""
        current_account.get().check_writes()
        if not (isinstance(body, dict) and body.keys() & {"observations", "columns"}):
            body = {"observations": body if isinstance(body, list) else [body]}
        fleet = await bodies.read_fleet(self._engine, body, self._subscription.prefix)

        def on_done() -> None:
            for index, refusal in replies.refusals_in(fleet.steps).items():
                self._say_error(replies.error_message(refusal, fleet.observation(index)))
            self._finish(fleet.steps)

        if fleet.slices:
            self._engine.submit(fleet.jobs(Caller(fleet.template)), on_done)
        self._unanswered += len(fleet.steps)
        if not fleet.slices:
            on_done()

    def _finish(self, steps: list[Step]) -> None:
        """Count steps as answered, and answer their duplicates, which the feed will not carry."""
        self._unanswered -= len(steps)
        self._progress.set()
        sessions = []
        duplicates = []
        for step in steps:
            if isinstance(step.result, Duplicate):
                sessions.append(step.session)
                duplicates.append(step.result)
        if duplicates:
            wanted = self._subscription.view.wanted - {"events"}  # the feed has had those, once
            for estimate in describe(sessions, duplicates, wanted):
                self._subscription.say(estimate)

    def _refuse_message(self, refusal: Refusal, body: Any) -> None:
        """Refuse a whole message, naming its ids so that the client can tell what to send again."""
        message = replies.error_message(refusal, body, self._subscription.session)
        if (ids := bodies.ids_in(body)) is not None:
            message["ids"] = ids
        self._say_error(message)

    def _say_error(self, message: dict[str, Any]) -> None:
        metrics.REFUSALS.labels(message["error"]["status"]).inc()
        self._subscription.say(message)
