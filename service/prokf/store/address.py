"""What `--redis-url` can name."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from redis.asyncio.connection import parse_url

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
    sentinel_password: str | None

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
    return Address(topology, hosts, service, options, options.pop("sentinel_password", None))
