"""What each call does, without I/O: it yields requests and pauses, and is sent the replies."""

import os
import random
import time
from collections.abc import Generator, Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote
from uuid import uuid4

import httpx

from prokf_client._encoding import Numbers, Spec, as_list, encode, new_id, plain, request_body
from prokf_client._errors import (
    TRANSIENT,
    APIError,
    ConnectionFailed,
    NotFoundError,
    ProkfError,
    from_problem,
    from_response,
)
from prokf_client._results import Estimate, Fit, SessionInfo, known, to_estimate, to_info

T = TypeVar("T")
Call = Generator[httpx.Request | float, httpx.Response | httpx.RequestError | None, T]
Horizon = float | timedelta

DEFAULT_URL = "http://127.0.0.1:8000"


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


class Server(NamedTuple):
    url: str
    headers: dict[str, str]
    timeout: float
    retry_for: float

    @classmethod
    def at(cls, url: str | None, api_key: str | None, timeout: float, retry_for: float) -> "Server":
        url = (url or os.environ.get("PROKF_URL") or DEFAULT_URL).rstrip("/")
        if not url.startswith(("http://", "https://")):
            raise ProkfError(f"url: got {url!r}, expected one that starts with http:// or https://")
        key = api_key or os.environ.get("PROKF_API_KEY", "").split(",")[0].strip()
        return cls(url, {"Authorization": f"Bearer {key}"} if key else {}, timeout, retry_for)

    def ask(self, method: str, path: str, body: Any = None, **query: Any) -> Call[Any]:
        request = httpx.Request(
            method,
            f"{self.url}/v1{path}",
            params={key: value for key, value in query.items() if value is not None},
            headers={**self.headers, "Content-Type": "application/json"},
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
                try:
                    return reply.json() if reply.content else None
                except ValueError:
                    raise from_response(reply.status_code, reply.content) from None
            else:
                error = from_response(reply.status_code, reply.content)
            if method == "DELETE" and backoff.failures and isinstance(error, NotFoundError):
                return None  # an earlier try got through
            yield backoff.after(error)

    def open(self, session: str | None, spec: Spec | None, fields: Spec) -> Call[str]:
        session = uuid4().hex if session is None else str(session)
        if spec is not None or fields:
            yield from self.ask("PUT", path_of(session), {**(spec or {}), **fields})
        return session

    def read(self, session: str) -> Call[SessionInfo]:
        return to_info((yield from self.ask("GET", path_of(session))))

    def change(self, session: str, action: str, **fields: Any) -> Call[Estimate]:
        body = request_body(fields, new_id())
        return to_estimate((yield from self.ask("POST", path_of(session, action), body)))

    def observe_many(
        self, session: str, observations: Iterable[Mapping[str, Any]], cov: bool
    ) -> Call[list[Estimate]]:
        body = [request_body(observation, new_id()) for observation in observations]
        reply = yield from self.ask("POST", path_of(session, "observations"), body, cov=cov)
        return list(map(to_estimate, reply))

    def observe_fleet(
        self, observations: Iterable[Mapping[str, Any]], spec: Spec | None, cov: bool
    ) -> Call[list[Estimate | APIError]]:
        waiting = dict(enumerate(request_body(item, new_id()) for item in observations))
        results: dict[int, Estimate | APIError] = {}
        backoff = Backoff(self.retry_for)
        while waiting:
            body = {"spec": spec, "observations": list(waiting.values())}
            reply = yield from self.ask("POST", "/observations", body, cov=cov)
            results.update(zip(waiting, map(_estimate_or_error, reply["results"]), strict=True))
            failed = {k: error for k in waiting if isinstance(error := results[k], TRANSIENT)}
            waiting = {index: waiting[index] for index in failed}
            try:
                if failed:
                    yield backoff.after(next(iter(failed.values())))
            except APIError:
                break
        return list(results.values())

    def forecast(
        self, session: str, dt: Iterable[Horizon], u: Numbers | None
    ) -> Call[list[Estimate]]:
        horizons = [value if isinstance(value, int | float) else plain(value) for value in dt]
        query = {"dt": ",".join(map(str, horizons)), "u": None if u is None else as_list(u)}
        reply = yield from self.ask("GET", path_of(session, "forecast"), **query)
        return list(map(to_estimate, reply if isinstance(reply, list) else [reply]))

    def history(self, session: str, after: int, smooth: bool, cov: bool) -> Call[list[Estimate]]:
        query = {"after": after, "smooth": smooth, "cov": cov, "limit": 10_000}
        pages = yield from self._pages(path_of(session, "history"), "estimates", query)
        return list(map(to_estimate, pages))

    def sessions(self, prefix: str, cov: bool) -> Call[dict[str, Estimate | APIError]]:
        query = {"prefix": prefix, "cov": cov, "limit": 1000}
        listed = yield from self._pages("/sessions", "sessions", query)
        return {item["session"]: _estimate_or_error(item.get("estimate", item)) for item in listed}

    def _pages(self, path: str, key: str, query: dict[str, Any]) -> Call[list[Any]]:
        items = []
        while True:
            page = yield from self.ask("GET", path, **query)
            items += page[key]
            if page["next"] is None:
                return items
            query["after"] = page["next"]

    def fit(self, spec: Spec, observations: Iterable[Mapping[str, Any]], robust: bool) -> Call[Fit]:
        recording = [request_body(observation, None) for observation in observations]
        body = {"spec": spec, "observations": recording, "robust": robust}
        return known(Fit, (yield from self.ask("POST", "/fit", body)))

    def restore(self, export: Mapping[str, Any], session: str | None) -> Call[str]:
        session = session or str(export.get("session"))
        yield from self.ask("POST", path_of(session, "import"), export)
        return session


def path_of(session: str, *rest: str) -> str:
    if "/" in session or not session.strip("."):
        # These would name another route, so the server could not say what is wrong with them.
        detail = f"session: got {session!r}, expected 1 to 128 letters, digits and _ . : @ -"
        raise from_problem({"status": 422, "detail": detail})
    return "/".join(("/sessions", quote(session), *rest))


def _estimate_or_error(result: Mapping[str, Any]) -> Estimate | APIError:
    if "error" in result:
        return from_problem(result["error"], result["session"])
    return to_estimate(result)
