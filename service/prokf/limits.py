"""What one worker accepts. Each field is a flag of `prokf serve`."""

from dataclasses import dataclass, field
from typing import Any

LARGEST_STATE = 256
"""The most that `state_size` and `sensor_size` can be raised to."""


def _limit(default: float, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Limits:
    body_bytes: int = _limit(16 * 2**20, "size of a request body")
    header_bytes: int = _limit(2**20, "size of a request's line and headers")
    message_bytes: int = _limit(2**20, "size of a websocket message")
    nesting: int = _limit(16, "depth of nested JSON")
    state_size: int = _limit(100, "components of a state")
    sensor_size: int = _limit(100, "components of a reading")
    list_length: int = _limit(25_000, "observations in one request")
    change_bytes: int = _limit(24 * 2**20, "stored size of the changes that one request makes")
    reply_bytes: int = _limit(64 * 2**20, "size of the estimates in one reply")
    import_bytes: int = _limit(256 * 2**20, "size of an export that is imported")
    work_seconds: int = _limit(30, "time that one forecast, history or session's steps may take")
    magnitude: float = _limit(1e30, "absolute value of any number")
    history_bytes: int = _limit(24 * 2**20, "history that one session keeps")
    sessions: int = _limit(2_000_000, "sessions in the store")
    subscribers: int = _limit(10_000, "open websockets per worker")
    compiles_per_minute: int = _limit(60, "new model shapes per worker and minute")
    compiled_models: int = _limit(64, "compiled model shapes that a worker keeps")
    queue_depth: int = _limit(50_000, "observations waiting in a worker")
    cache_bytes: int = _limit(256 * 2**20, "session states that a worker keeps in memory")
    subscriber_bytes: int = _limit(4 * 2**20, "changes waiting for one subscriber")
