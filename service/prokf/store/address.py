"""What `--redis-url` can name."""

from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from redis import RedisError
from redis.asyncio.connection import Connection, ConnectionPool, SSLConnection, parse_url

from prokf.errors import Invalid

SCHEMES = "redis, rediss, unix, redis+cluster, rediss+cluster, redis+sentinel or rediss+sentinel"


@dataclass(frozen=True, repr=False)
class Address:
    topology: str
    """cluster, sentinel, or empty for a single address, which may turn out to be a cluster's."""
    hosts: list[tuple[str, int]]
    service: str
    options: dict[str, Any]
    """redis-py's connection arguments."""
    sentinel_username: str | None
    sentinel_password: str | None
    disk: Path | None
    """A folder on the disk that Redis writes to, if this machine can see it."""
    may_evict: bool

    @property
    def database(self) -> int:
        return int(self.options.get("db", 0))


def parse_address(url: str) -> Address:
    try:
        parts = urlsplit(url)
        scheme, _, topology = parts.scheme.partition("+")
        if topology not in ("", "cluster", "sentinel"):
            raise ValueError(topology)
        credentials, at, listed = parts.netloc.rpartition("@")
        default_port = 26379 if topology == "sentinel" else 6379
        named = [urlsplit(f"//{host}") for host in listed.split(",")]
        hosts = [(host.hostname or "localhost", host.port or default_port) for host in named]
        service, path = "", parts.path
        if topology == "sentinel":
            service, _, database = path.strip("/").partition("/")
            path = f"/{database}"
        first = credentials + at + listed.split(",")[0]
        plain = urlunsplit(("", first, path, parts.query, "")).removeprefix("//")
        options: dict[str, Any] = dict(parse_url(f"{scheme}://{plain}"))
    except ValueError:
        # The URL may hold a password, so neither it nor the parser's message is repeated.
        raise Invalid(f"--redis-url: expected a URL whose scheme is {SCHEMES}") from None
    if topology == "sentinel" and not service:
        raise Invalid("--redis-url: expected the master's name as the path of a Sentinel URL")
    username, password = (options.pop(f"sentinel_{k}", None) for k in ("username", "password"))
    disk = options.pop("disk", None)
    may_evict = options.pop("allow_eviction", "").lower() in ("1", "true", "yes")
    # With an @ in it, the query may be the rest of a password that was not escaped.
    _check_options(options, may_repeat="@" not in parts.query)
    return Address(
        topology, hosts, service, options, username, password, disk and Path(disk), may_evict
    )


def with_option(url: str, option: str) -> str:
    return url + ("&" if "?" in url else "?") + option


def _check_options(options: dict[str, Any], may_repeat: bool) -> None:
    takers = (ConnectionPool, *options.get("connection_class", Connection).__mro__)
    known = {name for taker in takers for name in signature(taker.__init__).parameters}
    if unknown := sorted(options.keys() - known):
        hint = "; ssl_ options need rediss://" if unknown[0].startswith("ssl") else ""
        name = f" {unknown[0]!r}" if may_repeat else ""
        raise Invalid(f"--redis-url: got the unknown option{name}{hint}")
    try:
        connection = ConnectionPool(**options).make_connection()
        if isinstance(connection, SSLConnection):
            connection.ssl_context.get()
    except (TypeError, ValueError, AttributeError, OSError, RedisError) as error:
        why = f": {error}" if may_repeat else ""
        raise Invalid(f"--redis-url: one of its options cannot be used{why}") from None
