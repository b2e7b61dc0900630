"""A session as `GET` shows it."""

from typing import Any

from prokf.tracks import formats, health
from prokf.tracks.estimates import describe
from prokf.tracks.past import Past


def description(session: str, past: Past) -> dict[str, Any]:
    model, log = past.track.config.model, formats.read_log(past.kept[-health.DEPTH :])
    return {
        "session": session,
        "spec": model.spec,
        "states": model.state_names,
        "estimate": describe([session], [past.track.head])[0],
        "health": health.assess(model, log),
        "received": log[-1].received or None,
    }
