"""Access control for every request.

A server with keys requires a bearer key. One without keys checks `Host` and `Origin` instead, so
that a web page from another site cannot call it.
"""

import asyncio
import base64
from collections.abc import Awaitable
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from prokf.api.access_log import response_status
from prokf.api.key_scope import restrict_to_prefix
from prokf.api.problems import problem_response
from prokf.api.settings import Settings
from prokf.errors import Forbidden, Refusal, Unauthorized
from prokf.keys import usage
from prokf.keys.accounts import ANYONE, Account, current_account
from prokf.keys.ring import KeyRing

PUBLIC_PATHS = frozenset({"/healthz", "/readyz", "/", "/docs", "/openapi.json"})
PUBLIC_FOLDER = "/viewer/"
"""These paths, and those under this folder, are served to anyone without a check."""
KEY_SUBPROTOCOL_PREFIX = "bearer."
"""Browsers cannot set a websocket's headers, so they offer a base64url key as a subprotocol."""
KEY_ENDED_CLOSE_CODE = 4401
"""A websocket is closed with this code when its key expires, or is revoked or changed."""
CLOSE_TIMEOUT_SECONDS = 5


class Access:
    """Middleware that refuses a request, or passes it on with `current_account` set."""

    def __init__(self, app: ASGIApp, settings: Settings, ring: KeyRing) -> None:
        self._app = app
        self._settings = settings
        self._ring = ring
        self._last_accepted_host = b""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "/")
        account = ANYONE
        if path not in PUBLIC_PATHS and not path.startswith(PUBLIC_FOLDER):
            try:
                headers = dict(scope["headers"])
                if self._ring.has_keys:
                    account = self._ring.find(_offered_key(scope, headers))
                    scope["key_name"] = account.name  # for the access log
                    send = _counting_responses(send, account)
                    if scope.get("method", "GET") not in ("GET", "HEAD"):
                        account.check_writes()
                    if account.prefix:
                        restrict_to_prefix(scope, account)
                else:
                    self._check_host_and_origin(
                        headers.get(b"host", b"localhost"), headers.get(b"origin")
                    )
            except Refusal as refusal:
                return await problem_response(refusal)(scope, receive, send)
        current_account.set(account)
        if scope["type"] == "websocket" and account is not ANYONE:
            return await self._serve_websocket(account, scope, receive, send)
        return await self._app(scope, receive, send)

    async def _serve_websocket(
        self, account: Account, scope: Scope, receive: Receive, send: Send
    ) -> None:
        """Serve a websocket, and close it if its key stops being valid."""
        try:
            async with self._ring.while_valid(account):
                await self._app(scope, receive, send)
        except Unauthorized as ended:
            # The socket may be closed already, or its client may have stopped reading.
            with suppress(OSError, RuntimeError):
                closing = {
                    "type": "websocket.close",
                    "code": KEY_ENDED_CLOSE_CODE,
                    "reason": ended.detail,
                }
                await asyncio.wait_for(send(closing), CLOSE_TIMEOUT_SECONDS)

    def _check_host_and_origin(self, host: bytes, origin: bytes | None) -> None:
        """Refuse a `Host` that is not ours, or an `Origin` that is foreign and not allowed."""
        if host != self._last_accepted_host or not host:
            if not self._is_our_host(host.decode("latin-1")):
                raise Forbidden(
                    f"Host: got {host[:100].decode('latin-1')!r}, which a server without a key "
                    "answers to only with --allowed-host"
                )
            self._last_accepted_host = host
        if origin is None or origin.lower() in (
            b"http://" + host.lower(),
            b"https://" + host.lower(),
        ):
            return
        site = origin.decode("latin-1")
        if not {site, "*"} & set(self._settings.cors_origins):
            raise Forbidden(f"Origin: got {site[:100]!r}, which is allowed only with --cors-origin")

    def _is_our_host(self, host: str) -> bool:
        """Return whether a server without keys may answer to this `Host`.

        A name that a stranger's DNS could point here (DNS rebinding) has to be allowed explicitly.
        """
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


def _counting_responses(send: Send, account: Account) -> Send:
    """Wrap `send` so that each response is counted in the key's usage, by its status."""

    def count_and_send(message: Message) -> Awaitable[None]:
        if status := response_status(message):
            usage.requests[account.name, status] += 1
        return send(message)

    return count_and_send


def _offered_key(scope: Scope, headers: dict[bytes, bytes]) -> bytes:
    """Return the key from `Authorization` or a websocket subprotocol, or b"" if there is none."""
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        return key.strip()
    for protocol in scope.get("subprotocols", ()):
        if protocol.startswith(KEY_SUBPROTOCOL_PREFIX):
            encoded = protocol.removeprefix(KEY_SUBPROTOCOL_PREFIX)
            try:
                return base64.urlsafe_b64decode(encoded + "==")
            except ValueError:
                break
    return b""
