"""The ids of sessions."""

import re
import reprlib

from prokf.errors import Invalid

ID_PATTERN = r"^[A-Za-z0-9_.:@-]{1,128}$"

_matches = re.compile(ID_PATTERN).fullmatch


def check_id(session: str, name: str = "session") -> str:
    """No id can hold a brace, a pattern or a line break, or be a path such as `..`."""
    if not _matches(session) or (name == "session" and not session.strip(".")):
        raise Invalid(
            f"{name}: got {reprlib.repr(session)}, expected 1 to 128 letters, digits and _ . : @ -"
        )
    return session
