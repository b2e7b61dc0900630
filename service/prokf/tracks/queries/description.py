"""Builds the reply to `GET /v1/sessions/{id}`: the spec, the latest estimate and the health."""

from typing import Any

from prokf.tracks.estimates.rendering import describe
from prokf.tracks.queries import health
from prokf.tracks.state import migration
from prokf.tracks.state.log_tail import LogTail


def description(session: str, tail: LogTail) -> dict[str, Any]:
    model = tail.track.config.model
    log = migration.read_log(tail.kept[-health.DEPTH :])
    return {
        "session": session,
        "spec": model.spec,
        "states": model.state_names,
        "estimate": describe([session], [tail.track.head])[0],
        "health": health.assess(model, log),
        "received": log[-1].received or None,
    }
