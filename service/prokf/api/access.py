"""Who may do what: bearer keys, or for a keyless server, no web page from elsewhere."""

import asyncio
import base64
from collections.abc import Awaitable
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from prokf.api.access_log import status_of
from prokf.api.key_scope import confine
from prokf.api.problems import problem_response
from prokf.api.settings import Settings
from prokf.errors import Forbidden, Refusal, Unauthorized
from prokf.keys import usage
from prokf.keys.accounts import ANYONE, Account, current_account
from prokf.keys.ring import KeyRing

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/", "/docs", "/openapi.json"})
OPEN_FOLDER = "/viewer/"
KEY_PROTOCOL = "bearer."
"""Browsers cannot set a websocket's headers, so they offer a base64url key as a subprotocol."""
KEY_ENDED = 4401
CLOSE_SECONDS = 5


class Access:
    """Every request passes here, and goes on with `current_account` set to its key's."""

    def __init__(self, app: ASGIApp, settings: Settings, ring: KeyRing) -> None:
        self._app, self._settings, self._ring = app, settings, ring
        self._last_good_host = b""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, account = scope.get("path", "/"), ANYONE
        if path not in OPEN_PATHS and not path.startswith(OPEN_FOLDER):
            try:
                headers = dict(scope["headers"])
                if self._ring.has_keys:
                    account = self._ring.find(_offered_key(scope, headers))
                    scope["key_name"], send = account.name, _counting(send, account)
                    if scope.get("method", "GET") not in ("GET", "HEAD"):
                        account.check_writes()
                    if account.prefix:
                        confine(scope, account)
                else:
                    self._check_site(headers.get(b"host", b"localhost"), headers.get(b"origin"))
            except Refusal as refusal:
                return await problem_response(refusal)(scope, receive, send)
        current_account.set(account)
        if scope["type"] == "websocket" and account is not ANYONE:
            return await self._serve_socket(account, scope, receive, send)
        return await self._app(scope, receive, send)

    async def _serve_socket(
        self, account: Account, scope: Scope, receive: Receive, send: Send
    ) -> None:
        try:
            async with self._ring.while_valid(account):
                await self._app(scope, receive, send)
        except Unauthorized as ended:
            # The socket may be closed already, or its client may have stopped reading.
            with suppress(OSError, RuntimeError):
                closing = {"type": "websocket.close", "code": KEY_ENDED, "reason": ended.detail}
                await asyncio.wait_for(send(closing), CLOSE_SECONDS)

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


def _counting(send: Send, account: Account) -> Send:
    def count_and_send(message: Message) -> Awaitable[None]:
        if status := status_of(message):
            usage.requests[account.name, status] += 1
        return send(message)

    return count_and_send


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
