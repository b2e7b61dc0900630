"""One tree of exceptions."""

import json
from collections.abc import Mapping
from typing import Any


class ProkfError(Exception):
    """Everything that this package raises."""


class ConnectionFailed(ProkfError):
    """The server could not be reached for as long as the client retries."""


class StreamEnded(ProkfError):
    """The stream was closed, or its session deleted."""


class APIError(ProkfError):
    """The server refused. Its message is `detail`, and its whole problem document `problem`."""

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
    """The key is missing, unknown or read-only."""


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


def from_response(status: int, body: bytes) -> APIError:
    """A proxy's reply need not be a problem document."""
    try:
        return from_problem({**json.loads(body), "status": status})
    except (ValueError, TypeError, KeyError):
        text = body[:200].decode(errors="replace")
        return from_problem({"status": status, "detail": f"HTTP {status}: {text}"})
