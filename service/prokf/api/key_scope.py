"""What a key with a prefix may ask for. Whatever is not named here is refused, new routes too."""

from urllib.parse import urlencode

from starlette.datastructures import QueryParams
from starlette.types import Scope

from prokf.errors import Forbidden
from prokf.ids import check_id
from prokf.keys.accounts import Account

ONE_SESSION = "/v1/sessions/"
"""The session's id follows."""
BY_PREFIX = frozenset(
    {
        ("GET", "/v1/sessions"),
        ("HEAD", "/v1/sessions"),
        ("PATCH", "/v1/sessions"),
        ("DELETE", "/v1/sessions"),
        ("GET", "/v1/stream"),
    }
)
"""They touch only the sessions under their query's `prefix`."""
NO_ID_IN_THE_URL = frozenset(
    {
        ("POST", "/v1/observations"),  # `bodies.fleet_of` has each id checked as it reads it
        ("POST", "/v1/sessions"),  # makes its id from the account's prefix
        ("POST", "/v1/fit"),  # touches no session
    }
)


def confine(scope: Scope, account: Account) -> None:
    """Refuses a request, or narrows its query to the account's sessions."""
    path, method = scope["path"], scope.get("method", "GET")
    if path.startswith(ONE_SESSION):
        account.check_reach(path[len(ONE_SESSION) :].partition("/")[0])
    elif (method, path) in BY_PREFIX:
        query = QueryParams(scope["query_string"])
        others = [item for item in query.multi_items() if item[0] != "prefix"]
        own = [_narrowed(prefix, method, account) for prefix in query.getlist("prefix") or [""]]
        scope["query_string"] = urlencode(others + [("prefix", text) for text in own]).encode()
    elif (method, path) not in NO_ID_IN_THE_URL:
        raise Forbidden(f"route: got {method} {path[:200]!r}, which a key with a prefix cannot use")


def _narrowed(prefix: str, method: str, account: Account) -> str:
    if method not in ("GET", "HEAD"):
        check_id(prefix, "prefix")  # a forgotten prefix must not come to mean all of the key's
    if account.prefix.startswith(prefix):
        return account.prefix
    account.check_reach(prefix, "prefix")
    return prefix
