"""A session's spec, with the earlier ones under which its history ran."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson
from msgspec.structs import replace

from prokf import record
from prokf.errors import Conflict, Invalid, Unreadable
from prokf.kernels.model import SETTLED, Model, build_model, stored_model
from prokf.limits import Limits
from prokf.record import Memory, Point, Rival, Waiting
from prokf.tracks.estimates import estimate_bytes
from prokf.tracks.formats import RELEASED_REVISION

FIRST_REVISION = 1
LAST_REVISION = 2**16 - 1
FEWEST_KEPT = 4
"""Enough to take back a wild timestamp, however short the history."""


class Tuning:
    def __init__(
        self,
        model: Model,
        limits: Limits,
        revision: int = FIRST_REVISION,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """`earlier` has specs by revision."""
        self.model, self.limits, self.revision, self.earlier = (
            model,
            limits,
            revision,
            earlier or {},
        )
        self._models = {revision: model}
        self._room = max(limits.history_bytes // model.entry_bytes, FEWEST_KEPT)
        self.window = min(max(model.history + 1, FEWEST_KEPT), self._room)
        """The entries kept: one more than the history, to replay its oldest step from."""
        stored = model.entry_bytes / limits.change_bytes
        replies = (estimate_bytes(model.shape.form, with_cov) for with_cov in (False, True))
        self.cost = tuple(max(stored, size / limits.reply_bytes) for size in replies)
        """A step's share of what one request may ask for, without and with `cov` in its reply."""
        self.stored = orjson.dumps({"format": record.FORMAT, **self.fields()})

    def fields(self) -> dict[str, Any]:
        if self.revision == FIRST_REVISION and not self.earlier:
            return {"spec": self.model.spec}
        return {"spec": self.model.spec, "revision": self.revision, "earlier": self.earlier}

    @classmethod
    def read(cls, stored: bytes, limits: Limits) -> "Tuning":
        try:
            document = orjson.loads(stored)
            if not 0 < document["format"] <= record.FORMAT or stored[:10] != b'{"format":':
                raise record.unreadable(document["format"])
            revision = document.get("revision", FIRST_REVISION)
            return cls(_stored(document["spec"]), limits, revision, document.get("earlier"))
        except (ValueError, KeyError, TypeError):
            raise record.unreadable() from None

    def kept(self, spare: int) -> int:
        return min(self.window + spare, self._room)

    def model_at(self, revision: int) -> Model:
        if revision not in self._models:
            number = revision or FIRST_REVISION
            spec = self.model.spec if number == self.revision else self.earlier.get(str(number))
            if spec is None:
                raise record.unreadable()
            self._models[revision] = _stored(spec, released=revision == RELEASED_REVISION)
        return self._models[revision]

    def patched(self, patch: Any, in_use: Iterable[int]) -> "Tuning":
        """With a JSON merge patch applied. `in_use` are the revisions of the entries kept."""
        if not isinstance(patch, dict):
            raise Invalid("body: expected an object, the part of the spec to change")
        model = build_model(_merged(self.model.spec, patch), self.limits)
        if model.spec == self.model.spec:
            return self
        _check_can_carry_on(self.model, model)
        specs = {**self.earlier, str(self.revision): self.model.spec}
        needed = {str(revision or FIRST_REVISION) for revision in in_use}
        earlier = {number: spec for number, spec in specs.items() if number in needed}
        revision = self.revision % LAST_REVISION + 1
        if str(revision) in earlier or len(orjson.dumps(earlier)) > self.limits.history_bytes:
            raise Conflict(
                f"the history holds {len(earlier)} earlier specs, and has no room for more; "
                "reset the session, or wait until they have left it"
            )
        return Tuning(model, self.limits, revision, earlier)

    def carried(self, point: Point, revision: int) -> Point:
        """`point` as the model of another revision holds it."""
        if point.revision == revision:
            return point
        old, new = self.model_at(point.revision), self.model_at(revision)
        state, memory = _carried_state(old, new, point.state), _carried_memory(old, new, point)
        return Point(
            new.shape.form, revision, point.t, state, point.flags & record.UNSTARTED, memory
        )


def _stored(spec: Any, released: bool = False) -> Model:
    try:
        return stored_model(spec, released)
    except Invalid as why:
        raise Unreadable(f"this server cannot use the stored spec: {why.detail}") from None


def _merged(target: Any, patch: Any) -> Any:
    """RFC 7396."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key), value)
    return merged


def _check_can_carry_on(old: Model, new: Model) -> None:
    for key, before, after in (
        ("frame", old.spec["frame"], new.spec["frame"]),
        ("motion", list(old.state_names), list(new.state_names)),
        ("sensors", list(old.calibration), list(new.calibration)),
    ):
        if before != after:
            raise Conflict(
                f"{key}: the state would change from {str(before)[:300]} to {str(after)[:300]}, "
                "so the track cannot carry on; delete the session and create it again"
            )


def _carried_state(old: Model, new: Model, state: np.ndarray) -> np.ndarray:
    is_alike = old.shape == new.shape and old.sensor_names == new.sensor_names
    # What a method has learnt about the noise is relative to what was stated.
    if is_alike and (not new.shape.adapts or np.array_equal(old.numbers, new.numbers)):
        return state
    support = old.shape.support_of(state)._asdict() if old.shape.reacquires else {}
    fresh = new.shape.state_around(state[: old.shape.reported_size])
    return new.shape.with_support(fresh, **{"readings": SETTLED, **support})


def _carried_memory(old: Model, new: Model, point: Point) -> Memory:
    memory = point.memory
    if isinstance(memory, Rival) and new.shape.reacquires:
        return replace(memory, state=_carried_state(old, new, memory.state))
    if not isinstance(memory, Waiting):
        return None
    readings = []
    for reading in memory.readings:
        name = old.sensor_names[reading.sensor]
        if is_same_sensor(old, new, name):
            readings.append(replace(reading, sensor=new.slots[name].number - 1))
    return Waiting(tuple(readings))


def is_same_sensor(model: Model, other: Model, name: str) -> bool:
    """Whether a reading that fits one model's sensor fits the other's."""
    if name not in model.slots or name not in other.slots:
        return False
    ours, theirs = (m.sensors[m.slots[name].number - 1] for m in (model, other))
    return ours.model == theirs.model and ours.noise.shape == theirs.noise.shape
