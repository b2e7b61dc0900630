"""Who may do what: bearer keys, or for a keyless server, no web page from elsewhere."""

import base64
import hmac
from hashlib import sha256
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Receive, Scope, Send

from prokf.api.problems import problem_response
from prokf.api.settings import Settings
from prokf.errors import Forbidden, Refusal, Unauthorized

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/", "/docs", "/openapi.json"})
OPEN_FOLDER = "/viewer/"
KEY_PROTOCOL = "bearer."
"""Browsers cannot set a websocket's headers, so they offer a base64url key as a subprotocol."""

READ_ONLY = "this key is read-only"


class Access:
    """Leaves `may_write` in the scope, for websockets to check on each message."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings = app, settings
        self._keys = [
            (sha256(key.encode()).digest(), may_write)
            for keys, may_write in ((settings.write_keys, True), (settings.read_keys, False))
            for key in keys
        ]
        self._last_good_host = b""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "/")
        if path not in OPEN_PATHS and not path.startswith(OPEN_FOLDER):
            try:
                headers = dict(scope["headers"])
                scope["may_write"] = not self._keys or self._check_key(scope, headers)
                if not self._keys:
                    self._check_site(headers.get(b"host", b"localhost"), headers.get(b"origin"))
            except Refusal as refusal:
                return await problem_response(refusal)(scope, receive, send)
        return await self._app(scope, receive, send)

    def _check_key(self, scope: Scope, headers: dict[bytes, bytes]) -> bool:
        # Digests have one length, and every key is tried, so timing says nothing about any.
        offered = sha256(_offered_key(scope, headers)).digest()
        rights = [may_write for key, may_write in self._keys if hmac.compare_digest(key, offered)]
        if not rights:
            raise Unauthorized("Authorization: expected `Bearer` and a key that this server knows")
        if not any(rights) and scope.get("method", "GET") not in ("GET", "HEAD"):
            raise Forbidden(READ_ONLY)
        return any(rights)

    def _check_site(self, host: bytes, origin: bytes | None) -> None:
        if host != self._last_good_host or not host:
            if not self._is_our_host(host.decode("latin-1")):
                raise Forbidden(
                    f"Host: got {host[:100].decode('latin-1')!r}, which a server without a key "
                    "answers to only with --allowed-host"
                )
            self._last_good_host = host
        if origin is None or origin.lower() in (
            b"http://" + host.lower(),
            b"https://" + host.lower(),
        ):
            return
        page = origin.decode("latin-1")
        if not {page, "*"} & set(self._settings.cors_origins):
            raise Forbidden(f"Origin: got {page[:100]!r}, which is allowed only with --cors-origin")

    def _is_our_host(self, host: str) -> bool:
        """A name that a stranger's DNS could point here is not."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if {name, "*"} & set(self._settings.allowed_hosts) or name == "localhost":
                return True
            if not self._settings.is_loopback and "." not in name:
                return True
            address = ip_address(name)
        except ValueError:
            return False
        return address.is_loopback or not self._settings.is_loopback


def _offered_key(scope: Scope, headers: dict[bytes, bytes]) -> bytes:
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        return key.strip()
    for protocol in scope.get("subprotocols", ()):
        if protocol.startswith(KEY_PROTOCOL):
            try:
                return base64.urlsafe_b64decode(protocol.removeprefix(KEY_PROTOCOL) + "==")
            except ValueError:
                break
    return b""
