"""A session as `GET` shows it."""

from collections.abc import Sequence
from typing import Any

from prokf.kernels.model import Model
from prokf.tracks import formats, health
from prokf.tracks.estimates import describe


def description(session: str, model: Model, raws: Sequence[bytes]) -> dict[str, Any]:
    """`raws` are its last entries, as stored."""
    log = formats.read_log(raws[-health.DEPTH :])
    return {
        "session": session,
        "spec": model.spec,
        "states": model.state_names,
        "estimate": describe([session], formats.current(raws[-1:]), with_cov=True)[0],
        "health": health.assess(model, log),
        "received": log[-1].received or None,
    }
