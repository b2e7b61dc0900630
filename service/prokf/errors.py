"""Refusals. Each carries the HTTP status that says whose fault it is and whether to retry."""

from typing import Any, ClassVar


class Refusal(Exception):
    """A request that was not carried out. The message, `detail`, names the cause.

    `extensions` are further members of its problem document.

    >>> import prokf
    >>> try:
    ...     prokf.Session(motion="teleport")
    ... except prokf.Refusal as refusal:
    ...     print(refusal.status)
    422
    """

    status: ClassVar[int] = 400
    title: ClassVar[str] = "Bad request"

    def __init__(self, detail: str, **extensions: Any) -> None:
        super().__init__(detail)
        self.detail = detail
        self.extensions = extensions

    def problem(self) -> dict[str, Any]:
        """The RFC 9457 problem document."""
        return {
            "type": "urn:prokf:" + self.title.lower().replace(" ", "-"),
            "title": self.title,
            "status": self.status,
            "detail": self.detail,
            **self.extensions,
        }

    def within(self, place: str) -> "Refusal":
        """The same refusal, saying which part of a larger request it is about."""
        return type(self)(f"{place}: {self.detail}", **self.extensions)


class Unauthorized(Refusal):
    status, title = 401, "Unauthorized"


class Forbidden(Refusal):
    status, title = 403, "Forbidden"


class NotFound(Refusal):
    status, title = 404, "Not found"


class Conflict(Refusal):
    status, title = 409, "Conflict"


class TooLate(Conflict):
    title = "Too late"


class Unreadable(Conflict):
    title = "Unreadable record"


class TooLarge(Refusal):
    status, title = 413, "Too large"


class Invalid(Refusal):
    status, title = 422, "Invalid input"


class Busy(Refusal):
    status, title = 429, "Busy"


class Failed(Refusal):
    status, title = 500, "Internal error"


class Unavailable(Refusal):
    status, title = 503, "Unavailable"
