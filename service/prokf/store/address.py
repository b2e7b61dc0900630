"""Parses and checks `--redis-url`, which names one server, a cluster or a set of Sentinels."""

from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit, urlunsplit

from redis import RedisError
from redis.asyncio.connection import Connection, ConnectionPool, SSLConnection, parse_url

from prokf.errors import Invalid

SCHEMES = "redis, rediss, unix, redis+cluster, rediss+cluster, redis+sentinel or rediss+sentinel"


@dataclass(frozen=True, repr=False)
class Address:
    """A parsed Redis URL. Its repr shows no fields, since they may hold passwords."""

    topology: str
    """Either "cluster", "sentinel", or "" for one server, which may turn out to be in a cluster."""
    hosts: list[tuple[str, int]]
    service: str
    """The name by which the Sentinels know the master, or "" without Sentinels."""
    options: dict[str, Any]
    """The keyword arguments for redis-py's connections."""
    sentinel_username: str | None
    sentinel_password: str | None
    disk: Path | None
    """A folder on the disk that Redis writes to, if this machine can see it."""
    may_evict: bool
    """Whether the user accepts a Redis that evicts keys when it is full."""

    @property
    def database(self) -> int:
        return int(self.options.get("db", 0))


def parse_address(url: str) -> Address:
    """Parse a Redis URL, or raise `Invalid` with a message that shows no password."""
    try:
        parts = urlsplit(url)
        scheme, _, topology = parts.scheme.partition("+")
        if topology not in ("", "cluster", "sentinel"):
            raise ValueError(topology)
        hosts = _parse_hosts(parts.netloc, default_port=26379 if topology == "sentinel" else 6379)
        service = ""
        path = parts.path
        if topology == "sentinel":
            service, _, database = path.strip("/").partition("/")
            path = f"/{database}"
        options = _parse_options(parts._replace(scheme=scheme, path=path))
    except ValueError:
        # The URL may hold a password, so neither it nor the parser's message is repeated.
        raise Invalid(f"--redis-url: expected a URL whose scheme is {SCHEMES}") from None
    if topology == "sentinel" and not service:
        raise Invalid("--redis-url: expected the master's name as the path of a Sentinel URL")
    username = options.pop("sentinel_username", None)
    password = options.pop("sentinel_password", None)
    disk = options.pop("disk", None)
    may_evict = options.pop("allow_eviction", "").lower() in ("1", "true", "yes")
    # With an @ in it, the query may be the rest of a password that was not escaped.
    _check_options(options, may_quote="@" not in parts.query)
    return Address(
        topology, hosts, service, options, username, password, disk and Path(disk), may_evict
    )


def with_option(url: str, option: str) -> str:
    """Return `url` with `option`, written as "name=value", added to its query."""
    return url + ("&" if "?" in url else "?") + option


def _parse_hosts(netloc: str, default_port: int) -> list[tuple[str, int]]:
    """Return the name and port of each of a URL's comma-separated hosts."""
    hosts = [urlsplit(f"//{host}") for host in netloc.rpartition("@")[2].split(",")]
    return [(host.hostname or "localhost", host.port or default_port) for host in hosts]


def _parse_options(parts: SplitResult) -> dict[str, Any]:
    """Return redis-py's arguments for a URL. It takes only one host, so it is given the first."""
    credentials, at, hosts = parts.netloc.rpartition("@")
    netloc = credentials + at + hosts.split(",")[0]
    rest = urlunsplit(("", netloc, parts.path, parts.query, "")).removeprefix("//")
    return dict(parse_url(f"{parts.scheme}://{rest}"))


def _check_options(options: dict[str, Any], may_quote: bool) -> None:
    """Refuse options that redis-py does not know or cannot use, without connecting.

    The error quotes the option's name, or redis-py's message, only if `may_quote`.
    """
    connection_class = options.get("connection_class", Connection)
    if not isinstance(connection_class, type):
        raise Invalid("--redis-url: got the option 'connection_class', which the scheme decides")
    classes: tuple[Any, ...] = (ConnectionPool, *connection_class.__mro__)
    known = {name for cls in classes for name in signature(cls.__init__).parameters}
    if unknown := sorted(options.keys() - known):
        hint = "; ssl_ options need rediss://" if unknown[0].startswith("ssl") else ""
        name = f" {unknown[0]!r}" if may_quote else ""
        raise Invalid(f"--redis-url: got the unknown option{name}{hint}")
    try:
        connection = ConnectionPool(**options).make_connection()
        if isinstance(connection, SSLConnection):
            connection.ssl_context.get()
    except (TypeError, ValueError, AttributeError, OSError, RedisError) as error:
        why = f": {error}" if may_quote else ""
        raise Invalid(f"--redis-url: one of its options cannot be used{why}") from None
