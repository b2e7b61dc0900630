"""Metrics by key name. Requests only tally them, since writing one costs several microseconds."""

from collections import defaultdict

from prometheus_client import Counter

_REQUESTS = Counter("prokf_key_requests", "Requests and websocket handshakes.", ["key", "status"])
_STEPS = Counter("prokf_key_steps", "Steps let into the queue.", ["key"])

requests: defaultdict[tuple[str, int], int] = defaultdict(int)
steps: defaultdict[str, int] = defaultdict(int)


def write() -> None:
    """Moves the tallies into the metrics."""
    while requests:
        labels, count = requests.popitem()
        _REQUESTS.labels(*labels).inc(count)
    while steps:
        name, count = steps.popitem()
        if name:
            _STEPS.labels(name).inc(count)
