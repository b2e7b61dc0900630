"""How the server is reached, the same over HTTP and websockets."""

import os
import ssl
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Generic, TypeVar
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from prokf_client._errors import ProkfError

T = TypeVar("T")
Trust = str | os.PathLike[str] | ssl.SSLContext | None


def user_agent() -> str:
    for distribution in ("prokf-client", "prokf"):
        try:
            return f"prokf-client/{version(distribution)}"
        except PackageNotFoundError:
            continue
    return "prokf-client"


def proxy_for(url: str) -> str | None:
    """httpx and websockets each read the variables in their own way, so neither is left to."""
    parts, proxies = urlsplit(url), getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    if parts.hostname and proxy_bypass(parts.hostname):  # an IPv6 address, without its brackets
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def tls_context(verify: Trust) -> ssl.SSLContext | None:
    """One that trusts the authorities in the file `verify`. None stands for the usual ones."""
    if verify is None or isinstance(verify, ssl.SSLContext):
        return verify
    try:
        return ssl.create_default_context(cafile=os.fspath(verify))
    except (OSError, TypeError) as error:
        raise ProkfError(
            f"verify: got {verify!r}, expected a file of PEM certificates or an SSLContext: {error}"
        ) from None


class PerProcess(Generic[T]):
    """Made again after a fork: processes that share a connection read each other's replies."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._value, self._owner = make, make(), os.getpid()

    def get(self) -> T:
        if self._owner != os.getpid():
            self._value, self._owner = self._make(), os.getpid()
        return self._value
