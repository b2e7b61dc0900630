"""A live loop with no server."""

import json
from collections.abc import Iterable
from datetime import timedelta
from typing import Any, Unpack
from uuid import uuid4

from prokf.tables.modelling import prepare_jax
from prokf.tracks.memory import MemoryTrack
from prokf_client import Estimate, SessionInfo
from prokf_client._encoding import (
    Numbers,
    ObserveOptions,
    Spec,
    Time,
    UpdateOptions,
    as_list,
    encode,
    request_body,
)
from prokf_client._frames import ColumnNames, Library, Observations, to_frame, to_rows
from prokf_client._results import to_estimate, to_info


def _as_sent(value: Any) -> Any:
    """Through the SDK's encoding, so that it takes the same values and gives the same numbers."""
    return json.loads(encode(value))


class Session:
    """One tracked thing, in this process. Its methods are those of the SDK's session."""

    def __init__(self, spec: Spec | None = None, *, id: str | None = None, **fields: Any) -> None:
        prepare_jax()
        self.id = uuid4().hex if id is None else id
        self._track = MemoryTrack(_as_sent({**(spec or {}), **fields}), self.id)

    def observe(self, y: Numbers, t: Time = None, **options: Unpack[ObserveOptions]) -> Estimate:
        """Predict to `t`, by default now, then correct."""
        return self._change("observations", y=y, t=t, **options)

    def observe_many(
        self, observations: Observations, **names: Unpack[ColumnNames]
    ) -> list[Estimate]:
        """Apply all of the observations or none. They are dicts, or a frame."""
        body = [request_body(observation, None) for observation in to_rows(observations, names)]
        replies: Any = self._track.change("observations", _as_sent(body))
        return list(map(to_estimate, replies))

    def predict(
        self, dt: float | timedelta | None = None, *, t: Time = None, u: Numbers | None = None
    ) -> Estimate:
        return self._change("predict", dt=dt, t=t, u=u)

    def update(self, y: Numbers, **options: Unpack[UpdateOptions]) -> Estimate:
        """Correct at the present time, with no prediction."""
        return self._change("update", y=y, **options)

    def reset(self, initial: Spec | None = None) -> Estimate:
        return self._change("reset", initial=initial)

    def retune(self, patch: Spec | None = None, **fields: Any) -> SessionInfo:
        """Merge a patch into the spec; the track carries on."""
        return to_info(self._track.retune(_as_sent({**(patch or {}), **fields})))

    def read(self) -> SessionInfo:
        return to_info(self._track.describe())

    def forecast(self, dt: float | timedelta, *, u: Numbers | None = None) -> Estimate:
        """Look ahead and change nothing."""
        return self.forecast_many([dt], u=u)[0]

    def forecast_many(
        self, dts: Iterable[float | timedelta], *, u: Numbers | None = None
    ) -> list[Estimate]:
        control = None if u is None else _as_sent(as_list(u))
        return list(map(to_estimate, self._track.forecast(_as_sent(list(dts)), control)))

    def history(self, after: int = 0, *, smooth: bool = False) -> list[Estimate]:
        """The kept estimates, in time order."""
        return list(map(to_estimate, self._track.history(smooth, after)))

    def history_frame(self, library: Library = "pandas", *, smooth: bool = False) -> Any:
        """The history with a column for each state and its standard deviation."""
        info = self.read()
        is_place = info.spec.get("frame") == "wgs84"
        return to_frame(self.history(smooth=smooth), info.states, is_place, library)

    def export(self) -> dict[str, Any]:
        """What a server's `import_session` takes."""
        return self._track.export()

    def _change(self, action: str, **fields: Any) -> Estimate:
        reply: Any = self._track.change(action, _as_sent(request_body(fields, None)))
        return to_estimate(reply)
