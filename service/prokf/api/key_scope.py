"""Keeps a key that has a prefix to the sessions whose ids start with that prefix.

Such a key is refused on any route that is not named here, so a new route is closed by default.
"""

from urllib.parse import urlencode

from starlette.datastructures import QueryParams
from starlette.types import Scope

from prokf.errors import Forbidden
from prokf.ids import check_id
from prokf.keys.accounts import Account

SESSION_PATH = "/v1/sessions/"
"""The routes for one session start with this, and the session's id comes next."""
PREFIX_ROUTES = frozenset(
    {
        ("GET", "/v1/sessions"),
        ("HEAD", "/v1/sessions"),
        ("PATCH", "/v1/sessions"),
        ("DELETE", "/v1/sessions"),
        ("GET", "/v1/stream"),
    }
)
"""These routes touch only the sessions under their query's `prefix`."""
ROUTES_WITHOUT_ID = frozenset(
    {
        ("POST", "/v1/observations"),  # `bodies.read_fleet` has each id checked as it reads it
        ("POST", "/v1/sessions"),  # makes its id from the account's prefix
        ("POST", "/v1/fit"),  # touches no session
    }
)
"""These routes are allowed as they are, since their URL has no id or prefix to check."""


def restrict_to_prefix(scope: Scope, account: Account) -> None:
    """Refuse a request for sessions outside the account's prefix, or narrow its query to them."""
    path = scope["path"]
    method = scope.get("method", "GET")
    if path.startswith(SESSION_PATH):
        account.check_reach(path[len(SESSION_PATH) :].partition("/")[0])
    elif (method, path) in PREFIX_ROUTES:
        query = QueryParams(scope["query_string"])
        others = [item for item in query.multi_items() if item[0] != "prefix"]
        requested = query.getlist("prefix") or [""]
        narrowed = [("prefix", _narrow_prefix(prefix, method, account)) for prefix in requested]
        scope["query_string"] = urlencode(others + narrowed).encode()
    elif (method, path) not in ROUTES_WITHOUT_ID:
        raise Forbidden(f"route: got {method} {path[:200]!r}, which a key with a prefix cannot use")


def _narrow_prefix(prefix: str, method: str, account: Account) -> str:
    """Return the longer of `prefix` and the account's, or refuse if neither starts the other."""
    if method not in ("GET", "HEAD"):
        # A change whose prefix was forgotten must not apply to all of the key's sessions.
        check_id(prefix, "prefix")
    if account.prefix.startswith(prefix):
        return account.prefix
    account.check_reach(prefix, "prefix")
    return prefix
