"""`--metrics-port`: the counts and the lag for Prometheus, and a health check."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from typing import Any

import orjson
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from prokf.bridge.broker import Broker
from prokf.bridge.sender import Sender
from prokf.bridge.tally import Tally
from prokf.errors import Invalid


class Monitor(Collector):
    def __init__(self, broker: Broker, sender: Sender, tally: Tally) -> None:
        self._broker, self._sender, self._tally = broker, sender, tally

    def links(self) -> dict[str, bool]:
        return {"broker": self._broker.is_connected(), "server": self._sender.is_answered}

    def collect(self) -> Iterator[Metric]:
        counts = CounterMetricFamily("prokf_bridge_messages", "By outcome", labels=["outcome"])
        for outcome, count in dict(self._tally.counts).items():
            counts.add_metric([outcome], count)
        yield counts
        lag = self._broker.lag()
        yield GaugeMetricFamily("prokf_bridge_lag_messages", "Not yet acknowledged", lag)
        links = GaugeMetricFamily("prokf_bridge_connected", "1 while it answers", labels=["to"])
        for name, is_up in self.links().items():
            links.add_metric([name], is_up)
        yield links

    def page(self, path: str) -> tuple[int, str, bytes]:
        """The status, the media type and the body."""
        if path == "/metrics":
            return 200, CONTENT_TYPE_LATEST, generate_latest(self)
        if path in ("/healthz", "/readyz"):
            links = self.links()
            return 200 if all(links.values()) else 503, "application/json", orjson.dumps(links)
        return 404, "text/plain", b"There are /metrics and /healthz.\n"


@contextmanager
def serving(monitor: Monitor, host: str, port: int) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            status, media_type, body = monitor.page(self.path.partition("?")[0])
            self.send_response(status)
            self.send_header("Content-Type", media_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_HEAD = do_GET

        def log_message(self, *_: Any) -> None:
            """The log is JSON lines."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        daemon_threads = False  # so that none outlives the broker that it asks

        def handle_error(self, *_: Any) -> None:
            """A scraper that hangs up is no fault of the bridge."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise Invalid(f"--metrics-port: cannot listen on {host}:{port}: {error}") from None
    with server:
        Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
