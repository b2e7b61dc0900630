"""A live loop with no server. Its calls are the SDK's, answered in this process."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, Self, TypeVar
from uuid import uuid4

from prokf import errors
from prokf.errors import NotFound, Refusal
from prokf.tables.inference.modelling import prepare_jax
from prokf.tracks.estimates.fields import wanted
from prokf.tracks.offline.session import LocalSession
from prokf.tracks.queries import parameters
from prokf_client import APIError
from prokf_client._calls import Call, SessionCalls, as_query
from prokf_client._encoding import Spec, encode
from prokf_client._errors import from_problem
from prokf_client._session import BaseSession

T = TypeVar("T")

_REFUSALS = {
    kind.title: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, Refusal)
}


class Session(BaseSession):
    """One tracked thing, in this process. It has the methods of the SDK's session, but `stream`.

    What the service would refuse raises `prokf.Refusal`. It can be pickled or deep-copied, and
    carries on to the bit. Use it from one thread at a time.

    Args:
        spec: As a dict. Its keys may also come as keywords, in `fields`.
        id: The `session` of its estimates. By default a generated one.

    The methods' examples carry on from this one.

    >>> tank = Session(
    ...     motion={"type": "random_walk", "noise": 1},
    ...     sensors={"gauge": {"type": "position", "std": 1}},
    ... )
    >>> tank.observe(4, t=0).mean
    [4.0]
    """

    def __init__(self, spec: Spec | None = None, *, id: str | None = None, **fields: Any) -> None:
        prepare_jax()
        self._hold(
            LocalSession(_as_sent({**(spec or {}), **fields}), uuid4().hex if id is None else id)
        )

    @classmethod
    def from_export(cls, export: Mapping[str, Any], id: str | None = None) -> Self:
        """Carries on from an `export`, made here or on a server, under `id` or the id that it had.

        >>> Session.from_export(tank.export()).read().estimate.mean
        [4.0]
        """
        session = cls.__new__(cls)
        session._hold(_restored(_as_sent(export), id))
        return session

    def _hold(self, track: LocalSession) -> None:
        super().__init__(track.session, _InProcess(track), _run)


def _as_sent(value: Any) -> Any:
    """Through the SDK's encoding, so that it takes the same values and gives the same numbers."""
    return json.loads(encode(value))


def _restored(export: Any, session: str | None) -> LocalSession:
    prepare_jax()
    return LocalSession.restored(export, session)


def _run(call: Call[T]) -> T:
    """Nothing is sent anywhere, so a call ends at its first step."""
    try:
        request = next(call)
    except StopIteration as finished:
        return finished.value
    except APIError as error:
        if (kind := _REFUSALS.get(error.problem.get("title", ""))) is None:
            raise
        standard = kind(error.detail).problem()
        more = {key: value for key, value in error.problem.items() if key not in standard}
        refusal = kind(error.detail, **more)
        vars(refusal)["stored"] = error.stored
        raise refusal from None
    raise AssertionError(f"a call in this process asked for {request}")


class _InProcess(SessionCalls):
    """Answers for one session, as the routes under its path do."""

    def __init__(self, track: LocalSession) -> None:
        self._track: LocalSession | None = track

    def __getstate__(self) -> dict[str, Any]:
        """As an export, which later releases read too."""
        track = self._track
        return {"export": track and track.export(), "session": track and track.session}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An id that is not text serves in this process, but not in an export.
        export = state["export"]
        self._track = export and _restored(export | {"session": ""}, state["session"])

    def path(self, session: str, action: str = "") -> str:
        return action

    def request_id(self) -> None:
        """Nothing is ever sent twice."""

    def ask(self, method: str, path: str, body: Any = None, **query: Any) -> Call[Any]:
        yield from ()
        try:
            return self._answer(method, path, _as_sent(body), as_query(query))
        except Refusal as refusal:
            # The calls know a refusal in this form, and go on in parts if a list is too long.
            raise from_problem(refusal.problem()) from None

    def document(self, path: str, **query: Any) -> Call[str]:
        return self.ask("GET", path, **query)

    def _answer(self, method: str, action: str, body: Any, query: dict[str, Any]) -> Any:
        if (track := self._track) is None:
            raise NotFound("this session was deleted")
        names = [query["fields"]] if "fields" in query else None
        shown = wanted(query.get("cov", True), names)
        match method, action:
            case "POST", _:
                return track.change(action, body, shown)
            case "PATCH", "":
                return track.retune(body)
            case "DELETE", "":
                self._track = None
                return None
            case "GET", "":
                return track.describe()
            case "GET", "export":
                return track.export()
            case "GET", "forecast":
                u = parameters.parse_numbers(list(map(str, query.get("u", ()))), "u")
                levels = parameters.parse_levels(list(map(str, query.get("levels", ()))))
                asked = {"levels": levels, "sensor": query.get("sensor")}
                return track.forecast(_horizons(query["dt"]), u or None, **asked)
            case "GET", "history":
                ends = (str(query[end]) if end in query else None for end in ("since", "until"))
                steps = (
                    query.get("smooth", False),
                    query.get("after", 0),
                    *parameters.parse_time_range(*ends),
                )
                if "format" in query:
                    return track.history_as(query["format"], *steps)
                return {"estimates": track.history(*steps, shown)}
        raise NotImplementedError(f"{method} {action}")


def _horizons(text: str) -> list[float]:
    """The service refuses one in the past, but programs may rely on this class answering it."""
    if min(found := parameters.parse_numbers([text], "dt")) < 0:
        message = f"dt: got {min(found)}; a forecast of the past is not reliable, so use `history`"
        warnings.warn(message, stacklevel=2)
    return found
