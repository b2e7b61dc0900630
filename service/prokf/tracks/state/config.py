"""A session's spec, with the earlier ones under which its history ran."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
from msgspec.structs import replace

from prokf import record
from prokf.answers.watchers import watchers_of
from prokf.errors import Conflict, Invalid, Unreadable
from prokf.kernels.model import SETTLED, Model, build_model, stored_model
from prokf.limits import Limits
from prokf.record import CHECKPOINT_STEPS, EDITION, Form, Point, Rival, Tentative, Waiting
from prokf.tracks.requests.inputs import INPUTS
from prokf.tracks.requests.operations import FIRST_REVISION
from prokf.tracks.state import deduplication
from prokf.tracks.state.migration import BEFORE_REVISIONS

LAST_REVISION = 2**16 - 1
FEWEST_KEPT = 4
"""Enough to take back a wild timestamp, however short the history."""
USUAL_NOTES = 24
BYTES_PER_ANSWER = 16
"""For each number that watchers report, with its name."""
SMALL_PRIVATE = 0.25
"""Private state up to this share of an entry is kept in every one, which spares a second write."""
SUPPORT_2 = ("readings", "silence", "interval", "tolerance")
"""What ends the state of a track that reacquires, in edition 2."""


def estimate_bytes(form: Form, with_cov: bool) -> int:
    """The most that an estimate takes as JSON, near enough."""
    return 300 + 22 * (form.states + form.states**2 * with_cov + 2 * form.components)


class Config:
    def __init__(
        self,
        model: Model,
        limits: Limits,
        revision: int = FIRST_REVISION,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """`earlier` has specs by revision."""
        self.model, self.limits, self.revision = model, limits, revision
        self.earlier = earlier or {}
        self._revisions: dict[int, Config] = {}
        self.watchers = watchers = watchers_of(model)
        self.group = id(model.shape), id(watchers.shape) if watchers else 0
        """Equal for specs that run on the same kernels."""
        self.fresh_watched = watchers.fresh.tobytes() if watchers else b""
        self.state_bytes = 8 * model.shape.state_size, len(self.fresh_watched)

        form, answers = model.shape.form, watchers.shape.report_slices[-1].stop if watchers else 0
        reported = record.entry_dtype(form).itemsize + USUAL_NOTES + BYTES_PER_ANSWER * answers
        private = 8 * (model.shape.state_size - form.reported) + len(self.fresh_watched)
        self.checkpoint_steps = 1 if private <= SMALL_PRIVATE * reported else CHECKPOINT_STEPS
        self.entry_bytes = reported + private // self.checkpoint_steps
        """The mean size of an ordinary stored change."""
        self._room = max(limits.history_bytes // self.entry_bytes, FEWEST_KEPT)
        self.window = min(max(model.history + 1, FEWEST_KEPT), self._room)
        """The entries kept: one more than the history, to replay its oldest step from."""
        self.remembered = max(2 * self.window, deduplication.FEWEST)
        """How many observation ids, at least."""
        self.largest_entry = 2 * limits.history_bytes // self.window
        """Of larger ones, fewer are kept."""
        is_sparse = self.checkpoint_steps > 1 or bool(self.earlier)
        self.trim_steps = (
            CHECKPOINT_STEPS if is_sparse else min(self.window // 64 + 1, CHECKPOINT_STEPS)
        )
        """The stored log starts at a seq that is a multiple of this, and so at a checkpoint."""
        stored = self.entry_bytes / limits.change_bytes
        answered = 2 * BYTES_PER_ANSWER * answers
        self._reply_bytes = [estimate_bytes(form, cov) + answered for cov in (False, True)]
        self.cost = tuple(max(stored, size / limits.reply_bytes) for size in self._reply_bytes)
        """A step's share of what one request may ask for, without and with `cov` in its reply."""
        self.stored = orjson.dumps({"format": record.FORMAT, **self.fields()})

    def fields(self) -> dict[str, Any]:
        if self.revision == FIRST_REVISION and not self.earlier:
            return {"spec": self.model.spec}
        return {"spec": self.model.spec, "revision": self.revision, "earlier": self.earlier}

    @classmethod
    def read(cls, stored: bytes, limits: Limits) -> "Config":
        try:
            document = orjson.loads(stored)
            if not 0 < document["format"] <= record.FORMAT or stored[:10] != b'{"format":':
                raise record.unreadable(document["format"])
            revision = document.get("revision", FIRST_REVISION)
            return cls(_stored(document["spec"]), limits, revision, document.get("earlier"))
        except (ValueError, KeyError, TypeError):
            raise record.unreadable() from None

    def most_estimates(self, with_cov: bool) -> int:
        """In one reply."""
        return max(self.limits.reply_bytes // self._reply_bytes[with_cov], 1)

    def kept(self, spare: int) -> int:
        return min(self.window + spare, self._room)

    def at(self, revision: int) -> "Config":
        """The spec as it was then."""
        if (number := revision or FIRST_REVISION) == self.revision:
            return self
        if number not in self._revisions:
            if (spec := self.earlier.get(str(number))) is None:
                raise record.unreadable()
            self._revisions[number] = Config(_stored(spec), self.limits, number)
        return self._revisions[number]

    def has(self, revisions: Iterable[int]) -> bool:
        return all(number == self.revision or str(number) in self.earlier for number in revisions)

    def revisions(self) -> list["Config"]:
        """This one, and those of the earlier ones that this server can still use."""
        found = [self]
        for number in self.earlier:
            with suppress(Unreadable):
                found.append(self.at(int(number)))
        return found

    def model_at(self, revision: int) -> Model:
        return self.at(revision).model

    def patched(self, patch: Any, in_use: Iterable[int]) -> "Config":
        """With a JSON merge patch applied. `in_use` are the revisions of the entries kept."""
        if not isinstance(patch, dict):
            raise Invalid("body: expected an object, the part of the spec to change")
        model = build_model(_merged(self.model.spec, patch), self.limits)
        if model.spec == self.model.spec:
            return self
        _check_can_carry_on(self.model, model)
        specs = {**self.earlier, str(self.revision): self.model.spec}
        needed = set(map(str, in_use))
        earlier = {number: spec for number, spec in specs.items() if number in needed}
        revision = self.revision % LAST_REVISION + 1
        if str(revision) in earlier or len(orjson.dumps(earlier)) > self.limits.history_bytes:
            raise Conflict(
                f"the history holds {len(earlier)} earlier specs, and has no room for more; "
                "reset the session, or wait until they have left it"
            )
        return Config(model, self.limits, revision, earlier)

    def carried(self, point: Point, revision: int) -> Point:
        """A whole `point`, as today's code holds it under a revision of the spec."""
        if point.edition != EDITION:
            point = _in_this_edition(self.at(point.revision), point)
        if point.revision == revision:
            return point
        old, new = self.at(point.revision), self.at(revision)
        watched = np.frombuffer(point.watched)
        watched = new.watchers.carried(old.watchers, watched) if new.watchers else watched[:0]
        return replace(
            point,
            form=new.model.shape.form,
            revision=revision,
            state=_carried_state(old.model, new.model, point.state),
            tentative=_carried_tentative(old.model, new.model, point),
            watched=watched.tobytes(),
        )


def _in_this_edition(config: Config, point: Point) -> Point:
    """What a method had learnt starts afresh from the estimate. What a track rests on stays."""
    shape, tentative = config.model.shape, point.tentative
    has_support = shape.reacquires and point.edition == 2 and point.revision != BEFORE_REVISIONS

    def afresh(state: np.ndarray) -> np.ndarray:
        if len(state) < shape.reported_size + len(SUPPORT_2) * has_support:
            raise record.unreadable()
        support = zip(SUPPORT_2, state[-len(SUPPORT_2) :], strict=True) if has_support else ()
        return _afresh(config.model, state, dict(support))

    if isinstance(tentative, Rival):
        tentative = replace(tentative, state=afresh(tentative.state))
    return replace(
        point,
        form=shape.form,
        revision=config.revision,
        state=afresh(point.state),
        tentative=tentative,
        watched=config.fresh_watched,
        edition=EDITION,
    )


def _afresh(model: Model, state: np.ndarray, support: dict[str, float]) -> np.ndarray:
    fresh = model.shape.state_around(state[: model.shape.reported_size])
    return model.shape.with_support(fresh, **{"readings": SETTLED, **support})


def _stored(spec: Any) -> Model:
    try:
        return stored_model(spec)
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
    if new.shape.motion.learns_sensors and _course(old) == _course(new):
        return state
    return _afresh(
        new, state, old.shape.support_of(state)._asdict() if old.shape.reacquires else {}
    )


def _course(model: Model) -> Any:
    """All that the state of a `series` depends on. The sensors' numbers are no part of that."""
    shape = model.shape
    return shape.motion, model.spec["motion"].get("cycles"), shape.state_size, model.sensor_names


def _carried_tentative(old: Model, new: Model, point: Point) -> Tentative:
    tentative = point.tentative
    if isinstance(tentative, Rival) and new.shape.reacquires:
        return replace(tentative, state=_carried_state(old, new, tentative.state))
    if not isinstance(tentative, Waiting):
        return None
    readings = []
    for reading in tentative.readings:
        name = old.sensor_names[reading.sensor]
        if takes_alike(old, new, name):
            readings.append(replace(reading, sensor=new.slots[name].number - 1))
    return Waiting(tuple(readings))


def takes_alike(model: Model, other: Model, sensor: str, inputs: Iterable[str] = ()) -> bool:
    """Whether what fits one model fits the other: a sensor's reading, if any, and its inputs."""
    if sensor:
        if sensor not in model.slots or sensor not in other.slots:
            return False
        ours, theirs = (m.sensors[m.slots[sensor].number - 1] for m in (model, other))
        if ours.model != theirs.model or ours.noise.shape != theirs.noise.shape:
            return False
    return all(INPUTS[k].size(model, sensor) == INPUTS[k].size(other, sensor) for k in inputs)
