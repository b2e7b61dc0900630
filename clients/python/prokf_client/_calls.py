"""What each call does, without I/O: it yields requests and pauses, and is sent the replies."""

import os
import random
import ssl
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, TypedDict, TypeVar
from urllib.parse import quote
from uuid import uuid4

import httpx

from prokf_client._encoding import (
    Fields,
    Numbers,
    Spec,
    Time,
    as_list,
    decode,
    encode,
    names_of,
    new_id,
    plain,
    request_body,
)
from prokf_client._errors import (
    TRANSIENT,
    APIError,
    AuthError,
    ConnectionFailed,
    NotFoundError,
    ProkfError,
    from_problem,
    from_response,
    invalid,
)
from prokf_client._frames import ColumnNames, Library, Observations, to_frame, to_rows
from prokf_client._results import (
    Estimate,
    Fit,
    SessionInfo,
    to_estimate,
    to_fit,
    to_info,
    to_present,
)
from prokf_client._transport import Trust, proxy_for, tls_context, user_agent

T = TypeVar("T")
Call = Generator[httpx.Request | float, httpx.Response | httpx.RequestError | None, T]
Horizon = float | timedelta
Format = Literal["csv", "geojson", "gpx"]

DEFAULT_URL = "http://127.0.0.1:8000"


class Filters(TypedDict, total=False):
    bbox: Numbers | None
    """West, south, east, north. West of the date line to east of it, west is the greater."""
    silent_for: Horizon | None
    surprising: bool | None
    alarm: bool | Literal["unlikely", "stuck", "record"] | None
    """Whether the present estimate has an alarm, or which."""


class Backoff:
    """How long to wait after each failure, until time is up."""

    def __init__(self, retry_for: float) -> None:
        self._retry_for, self._deadline, self.failures = retry_for, 0.0, 0

    def after(self, error: ProkfError) -> float:
        if not self.failures:
            self._deadline = time.monotonic() + self._retry_for
        self.failures += 1
        pause = min(0.05 * 2 ** min(self.failures, 5), 1) * random.uniform(0.5, 1)
        if isinstance(error, APIError):
            pause = max(pause, error.problem.get("retry_after", 0))
        if not isinstance(error, TRANSIENT) or time.monotonic() + pause > self._deadline:
            raise error
        return pause


class SessionCalls(ABC):
    """The calls on one session. A server answers them, or `prokf.Session` in its own process."""

    @abstractmethod
    def ask(self, method: str, path: str, body: Any = None, **query: Any) -> Call[Any]:
        """A route's JSON. A refusal raises `APIError`."""

    @abstractmethod
    def document(self, path: str, **query: Any) -> Call[str]:
        """The text of a history as a file."""

    @abstractmethod
    def path(self, session: str, action: str = "") -> str:
        """What `ask` knows a session's route by."""

    @abstractmethod
    def request_id(self) -> str | None:
        """For a change that brings none, so that it is safe to send again."""

    def read(self, session: str) -> Call[SessionInfo]:
        return to_info((yield from self.ask("GET", self.path(session))))

    def change(self, session: str, action: str, fields: Fields, **given: Any) -> Call[Estimate]:
        body, wanted = request_body(given, self.request_id()), names_of(fields)
        reply = yield from self.ask("POST", self.path(session, action), body, fields=wanted)
        return to_estimate(reply, wanted)

    def retune(self, session: str, patch: Spec | None, fields: Spec) -> Call[SessionInfo]:
        return to_info(
            (yield from self.ask("PATCH", self.path(session), {**(patch or {}), **fields}))
        )

    def forecast(
        self,
        session: str,
        dt: Iterable[Horizon],
        u: Numbers | None,
        levels: Numbers | None,
        sensor: str | None,
    ) -> Call[list[Estimate]]:
        if not (horizons := list(map(_scalar, dt))):
            return []
        query = {"dt": ",".join(map(str, horizons)), "u": None if u is None else as_list(u)}
        query |= {"levels": None if levels is None else as_list(levels), "sensor": sensor}
        reply = yield from self.ask("GET", self.path(session, "forecast"), **query)
        return list(map(to_estimate, reply if isinstance(reply, list) else [reply]))

    def history(self, session: str, **query: Any) -> Call[list[Estimate]]:
        path = self.path(session, "history")
        pages = yield from self._pages(path, "estimates", {**query, "limit": 10_000})
        return list(map(to_estimate, pages))

    def history_frame(self, session: str, library: Library, **query: Any) -> Call[Any]:
        info = yield from self.read(session)
        estimates = yield from self.history(session, **query)
        return to_frame(estimates, info.states, info.spec.get("frame") == "wgs84", library)

    def history_as(
        self, session: str, format: Format, since: Time, until: Time, smooth: bool
    ) -> Call[str]:
        query = {"format": format, "since": since, "until": until, "smooth": smooth}
        return self.document(self.path(session, "history"), **query)

    def export(self, session: str) -> Call[dict[str, Any]]:
        return self.ask("GET", self.path(session, "export"))

    def delete(self, session: str) -> Call[None]:
        return self.ask("DELETE", self.path(session))

    def _pages(self, path: str, key: str, query: dict[str, Any]) -> Call[list[Any]]:
        items = []
        while True:
            try:
                page = yield from self.ask("GET", path, **query)
            except APIError as refusal:
                if refusal.status != 413 or query["limit"] == 1:
                    raise
                query["limit"] = max(query["limit"] // 4, 1)
                continue
            items += page[key]
            if page.get("next") is None:
                return items
            query["after"] = page["next"]


@dataclass(frozen=True)
class Server(SessionCalls):
    url: str
    headers: dict[str, str]
    timeout: float
    retry_for: float
    proxy: str | None
    tls: ssl.SSLContext | None = None

    @classmethod
    def at(
        cls,
        url: str | None,
        api_key: str | None,
        timeout: float,
        retry_for: float,
        verify: Trust = None,
    ) -> "Server":
        url = (url or os.environ.get("PROKF_URL") or DEFAULT_URL).rstrip("/")
        if not url.startswith(("http://", "https://")):
            raise ProkfError(f"url: got {url!r}, expected one that starts with http:// or https://")
        key = api_key or os.environ.get("PROKF_API_KEY", "").split(",")[0].strip()
        headers = {"User-Agent": user_agent()} | ({"Authorization": f"Bearer {key}"} if key else {})
        return cls(url, headers, timeout, retry_for, proxy_for(url), tls_context(verify))

    def ask(self, method: str, path: str, body: Any = None, **query: Any) -> Call[Any]:
        reply = yield from self._request(method, path, body, query)
        try:
            return decode(reply.content) if reply.content and reply.is_success else None
        except ValueError:
            raise from_response(reply.status_code, reply.content) from None

    def document(self, path: str, **query: Any) -> Call[str]:
        reply = yield from self._request("GET", path, None, query)
        if "Prokf-Next" in reply.headers:
            detail = "the history is too long for one document: narrow it with since and until"
            raise from_problem({"status": 413, "detail": detail})
        return reply.text

    def path(self, session: str, action: str = "") -> str:
        return path_of(session, action) if action else path_of(session)

    def request_id(self) -> str:
        return new_id()

    def _request(
        self, method: str, path: str, body: Any, query: Mapping[str, Any]
    ) -> Call[httpx.Response]:
        media = "application/merge-patch+json" if method == "PATCH" else "application/json"
        request = httpx.Request(
            method,
            f"{self.url}/v1{path}",
            params=as_query(query),
            headers={**self.headers, "Content-Type": media},
            content=None if body is None else encode(body),
            extensions={"timeout": httpx.Timeout(self.timeout).as_dict()},
        )
        backoff = Backoff(self.retry_for)
        while True:
            reply = yield request
            error: ProkfError
            if not isinstance(reply, httpx.Response):
                error = ConnectionFailed(f"no answer from {self.url}: {reply!r}")
            elif reply.is_success:
                return reply
            else:
                wait = reply.headers.get("Retry-After")
                error = from_response(reply.status_code, reply.content, wait)
                if method == "DELETE" and backoff.failures and isinstance(error, NotFoundError):
                    return reply  # an earlier try got through
            yield backoff.after(error)

    def open(self, session: str | None, spec: Spec | None, fields: Spec) -> Call[str]:
        name = uuid4().hex if session is None else str(session)
        if spec is not None or fields:
            body = {**(spec or {}), **fields}
            try:
                yield from self.ask("PUT", path_of(name), body)
            except AuthError as refusal:
                # The id is made here so that a retry is safe, but only the server knows the prefix.
                if session is not None or "prefix" not in refusal.problem:
                    raise
                name = refusal.problem["prefix"] + name
                yield from self.ask("PUT", path_of(name), body)
        return name

    def sessions(
        self, prefix: str, cov: bool, filters: Filters
    ) -> Call[dict[str, Estimate | APIError]]:
        listed = yield from self._pages("/sessions", "sessions", _listing(prefix, filters, cov=cov))
        return {
            item["session"]: to_present(item) if "estimate" in item else estimate_or_error(item)
            for item in listed
        }

    def sessions_geojson(self, prefix: str, filters: Filters) -> Call[dict[str, Any]]:
        query = _listing(prefix, filters, format="geojson")
        features = yield from self._pages("/sessions", "features", query)
        return {"type": "FeatureCollection", "features": features}

    def delete_sessions(self, prefix: str) -> Call[int]:
        return (yield from self.ask("DELETE", "/sessions", prefix=prefix))["deleted"]

    def retune_sessions(self, prefix: str, patch: Spec | None, fields: Spec) -> Call[int]:
        body = {**(patch or {}), **fields}
        return (yield from self.ask("PATCH", "/sessions", body, prefix=prefix))["retuned"]

    def fit(
        self, spec: Spec, observations: Observations, names: ColumnNames, robust: bool, guess: bool
    ) -> Call[Fit]:
        recording = [
            request_body(observation, None) for observation in to_rows(observations, names)
        ]
        body = {"spec": spec, "observations": recording, "robust": robust}
        body |= {"std": "guess"} if guess else {}
        return to_fit((yield from self.ask("POST", "/fit", body)))

    def restore(self, export: Mapping[str, Any], session: str | None) -> Call[str]:
        session = session or str(export.get("session"))
        yield from self.ask("POST", path_of(session, "import"), export)
        return session


def path_of(session: str, *rest: str) -> str:
    if "/" in session or not session.strip("."):
        # These would name another route, so the server could not say what is wrong with them.
        raise invalid(f"session: got {session!r}, expected 1 to 128 letters, digits and _ . : @ -")
    return "/".join(("/sessions", quote(session), *rest))


def as_query(query: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are given, as numbers, text and lists."""
    return {key: _scalar(value) for key, value in query.items() if value is not None}


def _scalar(value: Any) -> Any:
    return value if isinstance(value, int | float | str | list) else plain(value)


def _listing(prefix: str, filters: Filters, **more: Any) -> dict[str, Any]:
    if unknown := filters.keys() - Filters.__annotations__.keys():
        expected = ", ".join(Filters.__annotations__)
        raise TypeError(f"got the keyword {min(unknown)!r}, expected any of {expected}")
    query = {"prefix": prefix, "limit": 1000, **filters, **more}
    if (box := filters.get("bbox")) is not None:
        query["bbox"] = ",".join(map(str, as_list(box)))
    return query


def estimate_or_error(result: Mapping[str, Any], fields: str | None = None) -> Estimate | APIError:
    if "error" in result:
        return from_problem(result["error"], result["session"])
    return to_estimate(result, fields)
