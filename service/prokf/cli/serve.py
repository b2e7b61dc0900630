"""Run the service."""

import argparse
import errno
import json
import os
import signal
import socket
import sys
import tempfile
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import fields, replace
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from prokf.cli.options import add_option, comma_list, one_of, path_prefix, tile_url, within
from prokf.errors import Invalid, Unavailable
from prokf.limits import LARGEST_STATE, Limits

KEEP_ALIVE_SECONDS = 75
"""Longer than clients keep idle connections, so that they never reuse one as it is closed."""
DRAIN_SECONDS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each flag is also a variable: --redis-url is PROKF_REDIS_URL."
    listed: dict[str, Any] = {"type": comma_list, "default": (), "metavar": "A,B"}
    add_option(parser, "--host", default="127.0.0.1", help="address to bind")
    add_option(parser, "--port", **within(int, 0, 65535), default=8000, help="port to bind")
    add_option(parser, "--workers", **within(int, 1, 1024), default=1, help="worker processes")
    add_option(parser, "--redis-url", metavar="URL", help="without it, an embedded Valkey is used")
    add_option(
        parser, "--allow-eviction", action="store_true", help="accept a Redis that drops keys"
    )
    add_option(parser, "--root-path", type=path_prefix, metavar="PATH", help="a proxy's prefix")
    add_option(parser, "--data-dir", type=Path, default="prokf-data", help="for data and caches")
    add_option(parser, "--cache-dir", type=Path, help="for compiled kernels, if not in --data-dir")
    add_option(
        parser,
        "--fsync",
        **one_of("everysec", "always"),
        default="everysec",
        help="when the embedded Valkey syncs to disk",
    )
    add_option(parser, "--warm", **listed, help="spec files to compile before /readyz passes")
    add_option(
        parser, "--device", **one_of("cpu", "metal", "cpu-float32"), default="cpu", help="for steps"
    )
    add_option(
        parser, "--log-level", **one_of("debug", "info", "warning"), default="info", help="of logs"
    )

    access = parser.add_argument_group("access")
    add_option(access, "--api-key", **listed, help="read-write keys; prefer the variable")
    add_option(access, "--read-key", **listed, help="read-only keys; prefer the variable")
    add_option(access, "--keys", type=Path, metavar="FILE", help="keys made with `prokf key`")
    add_option(access, "--tls-cert", type=Path, metavar="FILE", help="serve HTTPS; a PEM chain")
    add_option(access, "--tls-key", type=Path, metavar="FILE", help="that certificate's PEM key")
    add_option(access, "--access-log", action="store_true", help="log a line for each request")
    add_option(access, "--no-auth", action="store_true", help="allow a public bind with no key")
    add_option(access, "--allowed-host", **listed, help="names that a keyless server answers to")
    add_option(access, "--cors-origin", **listed, help="origins whose pages may call the API")

    viewer = parser.add_argument_group("viewer")
    add_option(
        viewer, "--map-tiles", type=tile_url, metavar="URL", help="a base map: …/{z}/{x}/{y}.png"
    )
    add_option(viewer, "--map-attribution", metavar="TEXT", help="the credit shown on that map")

    limits = parser.add_argument_group("limits")
    add_option(
        limits,
        "--max-store-bytes",
        **within(int, 2**22, 2**50),
        help="memory of the embedded Valkey (default half of the machine's or container's)",
    )
    for limit in fields(Limits):
        kind = float if limit.name == "magnitude" else int
        most = {"magnitude": 1e40, "state_size": LARGEST_STATE, "sensor_size": LARGEST_STATE}
        add_option(
            limits,
            "--max-" + limit.name.replace("_", "-"),
            **within(kind, 1, most.get(limit.name, 2**40)),
            default=limit.default,
            help=limit.metadata["help"],
        )


def run(arguments: argparse.Namespace) -> int:
    if os.name == "nt":
        raise Invalid("the server needs Linux or macOS; on Windows, run it in WSL or Docker")
    import asyncio

    import structlog
    import uvicorn

    from prokf.api.logs import configure_logs
    from prokf.api.pages import tile_origin
    from prokf.api.protocol import BoundedProtocol
    from prokf.api.settings import Settings
    from prokf.cli.supervisor import Supervisor
    from prokf.cli.worker import Worker

    configure_logs(arguments.log_level)
    if arguments.map_tiles:
        tile_origin(arguments.map_tiles)  # refused here, and not by each worker in turn
    _check_keys(arguments.keys)
    _check_tls(arguments.tls_cert, arguments.tls_key)
    # uvicorn raises the signal again once it has drained; leave through the `with` below.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    limits = _limits(arguments)
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(arguments))
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="prokf-metrics-")
        )
        warm_specs = tuple(_read_spec(Path(name), limits) for name in arguments.warm)
        if arguments.redis_url:
            url = asyncio.run(_inspected(arguments.redis_url, arguments.allow_eviction))
        else:
            url = stack.enter_context(_own_redis(arguments))
        host, port = listener.getsockname()[:2]
        settings = Settings(
            redis_url=url,
            write_keys=arguments.api_key,
            read_keys=arguments.read_key,
            key_file=arguments.keys,
            is_loopback=ip_address(host).is_loopback,
            allowed_hosts=tuple(name.lower() for name in arguments.allowed_host),
            cors_origins=tuple(origin.rstrip("/") for origin in arguments.cors_origin),
            cache_dir=arguments.cache_dir or arguments.data_dir / "kernels",
            device=_usable(arguments.device),
            warm_specs=warm_specs,
            limits=limits,
            log_level=arguments.log_level,
            access_log=arguments.access_log,
            root_path=arguments.root_path or "",
            map_tiles=arguments.map_tiles or "",
            map_attribution=arguments.map_attribution or "",
        )
        config = uvicorn.Config(
            Worker(settings, os.getpid()),
            factory=True,
            workers=arguments.workers,
            http=partial(BoundedProtocol, limits.header_bytes),  # type: ignore[arg-type]
            ssl_certfile=arguments.tls_cert,
            ssl_keyfile=arguments.tls_key,
            lifespan="on",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=DRAIN_SECONDS,
            # Importing JAX can take longer than the default of 5 s.
            timeout_worker_healthcheck=60,
            ws_max_size=max(limits.body_bytes, 2 * limits.message_bytes),
            ws_per_message_deflate=False,
        )
        scheme = "https" if arguments.tls_cert else "http"
        address = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
        structlog.get_logger().info("serving", url=address, workers=arguments.workers)
        if arguments.workers > 1:
            Supervisor(config, sockets=[listener]).run()
            return 0
        server = uvicorn.Server(config)
        server.run([listener])
        return 0 if server.started else 1


def _check_keys(path: Path | None) -> None:
    from prokf.keys import file

    if path:
        file.parse(file.read(path), path)


def _check_tls(certificate: Path | None, key: Path | None) -> None:
    import ssl

    def refuse_password() -> str:
        raise Invalid("--tls-key: expected a key with no passphrase")

    if key and not certificate:
        raise Invalid("--tls-key: needs --tls-cert")
    for flag, path in (("--tls-cert", certificate), ("--tls-key", key)):
        if path and not os.access(path, os.R_OK):
            raise Invalid(f"{flag}: cannot read {path}")
    if certificate:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key, refuse_password)
        except OSError as error:
            raise Invalid(
                f"--tls-cert and --tls-key: expected a certificate and its key, as PEM: {error}"
            ) from None


def _limits(arguments: argparse.Namespace) -> Limits:
    import structlog

    from prokf.cli import machine

    limits = Limits(**{f.name: getattr(arguments, f"max_{f.name}") for f in fields(Limits)})
    room = machine.room_for_websockets(limits.subscribers)
    if room < limits.subscribers:
        structlog.get_logger().warning("`ulimit -n` lowers --max-subscribers", subscribers=room)
    return replace(limits, subscribers=room)


def _own_redis(arguments: argparse.Namespace) -> AbstractContextManager[str]:
    from prokf.cli import machine
    from prokf.store.embedded import embedded_server

    max_bytes = arguments.max_store_bytes or machine.memory_bytes() // 2
    return embedded_server(arguments.data_dir, arguments.fsync == "always", max_bytes)


async def _inspected(url: str, may_evict: bool) -> str:
    """Refuses a Redis that is set up wrongly. One that is down may yet come up."""
    import structlog

    from prokf.store.address import with_option
    from prokf.store.inspection import Misconfigured
    from prokf.store.sessions import Store

    url = with_option(url, "allow_eviction=true") if may_evict else url
    store, log = Store(url, 0), structlog.get_logger()
    try:
        if not await store.inspect():
            log.warning("Redis does not show its maxmemory-policy; make sure that it is noeviction")
    except Misconfigured:
        raise
    except Unavailable as refusal:
        log.warning("Redis cannot be used yet", why=refusal.detail)
    finally:
        await store.backend.close()
    return url


def _bind(arguments: argparse.Namespace) -> socket.socket:
    """Bound here so that a bad address fails before anything has been started."""
    try:
        found = socket.getaddrinfo(
            arguments.host or None, arguments.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        family, kind, protocol, _, address = min(found, key=lambda entry: entry[0])
        is_guarded = arguments.api_key or arguments.read_key or arguments.keys or arguments.no_auth
        if not (is_guarded or ip_address(address[0]).is_loopback):
            raise Invalid(
                f"--host: {arguments.host} is not loopback; set PROKF_API_KEY, or pass --keys "
                "or --no-auth"
            )
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # The workers of a service that was just killed may hold the port for a moment.
        for patience in (*[0.1] * 20, None):
            try:
                listener.bind(address)
                break
            except OSError as error:
                if patience is None or error.errno != errno.EADDRINUSE:
                    raise
                time.sleep(patience)
    except OSError as error:
        raise Unavailable(
            f"cannot bind {arguments.host}:{arguments.port}: {error.strerror}"
        ) from None
    return listener


def _read_spec(path: Path, limits: Limits) -> Any:
    from prokf.kernels.model import build_model

    try:
        return build_model(json.loads(path.read_bytes()), limits).spec
    except (OSError, ValueError, Invalid) as error:
        raise Invalid(f"--warm: {path}: {error}") from None


def _usable(device: str) -> str:
    if device == "cpu":
        return device
    import structlog

    from prokf.kernels.devices import why_unusable

    if why := why_unusable(device):
        structlog.get_logger().warning("falling back to the CPU", device=device, why=why)
        return "cpu"
    return device
