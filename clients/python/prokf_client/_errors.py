"""One tree of exceptions."""

import json
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import Any


class ProkfError(Exception):
    """Everything that this package raises."""

    stored: Mapping[int, Any] = {}
    """Where a list had to go in parts: the estimates of the items stored before this, by index."""


class ConnectionFailed(ProkfError):
    """The server could not be reached for as long as the client retries."""


class StreamEnded(ProkfError):
    """The stream was closed, or its session deleted."""


class APIError(ProkfError):
    """The server refused.

    Attributes:
        status: The HTTP status.
        detail: The cause, which is also the message.
        problem: The whole problem document.
        session: For an item of a fleet or a stream, its session.

    >>> from prokf_client import Client
    >>> try:
    ...     Client().session("tank-1").read()
    ... except APIError as error:
    ...     print(type(error).__name__, error.status)
    NotFoundError 404
    """

    def __init__(self, problem: Mapping[str, Any], session: str | None = None) -> None:
        super().__init__(problem, session)
        self.problem, self.session = problem, session
        self.status: int = problem["status"]
        self.detail: str = problem["detail"]

    def __str__(self) -> str:
        return self.detail


class InvalidError(APIError):
    """The request is wrong or too large."""


class AuthError(APIError):
    """The key is missing, unknown or read-only, or the session is outside its prefix."""


class NotFoundError(APIError):
    """There is no such session."""


class ConflictError(APIError):
    """The request does not fit what is stored."""


class TooLateError(ConflictError):
    """The reading is older than the session's history."""


class BusyError(APIError):
    """The server stayed past one of its limits for as long as the client retries."""


class UnavailableError(APIError):
    """The server stayed without its Redis for as long as the client retries."""


_BY_STATUS: dict[int, type[APIError]] = {
    **dict.fromkeys((400, 413, 422), InvalidError),
    **dict.fromkeys((401, 403), AuthError),
    404: NotFoundError,
    409: ConflictError,
    429: BusyError,
    **dict.fromkeys((502, 503, 504), UnavailableError),
}
TRANSIENT = (ConnectionFailed, BusyError, UnavailableError)


def from_problem(problem: Mapping[str, Any], session: str | None = None) -> APIError:
    if problem.get("type") == "urn:prokf:too-late":
        return TooLateError(problem, session)
    return _BY_STATUS.get(problem["status"], APIError)(problem, session)


def invalid(detail: str) -> APIError:
    """For what is wrong before anything is sent."""
    return InvalidError({"status": 422, "detail": detail})


def from_response(status: int, body: bytes, retry_after: str | None = None) -> APIError:
    """A proxy's reply need not be a problem document."""
    known: dict[str, Any] = {"status": status}
    if seconds := _seconds_to_wait(retry_after or ""):
        known["retry_after"] = seconds
    try:
        return from_problem({**json.loads(body), **known})
    except (ValueError, TypeError, KeyError):
        text = body[:200].decode(errors="replace")
        return from_problem({**known, "detail": f"HTTP {status}: {text}"})


def _seconds_to_wait(header: str) -> float:
    """Retry-After is a number of seconds or a date."""
    try:
        if header.strip().replace(".", "", 1).isdigit():
            return float(header)
        return max(parsedate_to_datetime(header).timestamp() - time.time(), 0)
    except ValueError:
        return 0
