"""Carries a filter's state over to a new spec after a retune, or to new code after an upgrade.

The estimate always carries over. What the method has learnt does so only where it still applies.
"""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from prokf import record
from prokf.errors import Conflict
from prokf.kernels.model import SETTLED_READINGS, Model
from prokf.record import Point, Rival, Tentative, Waiting
from prokf.tracks.requests.inputs import INPUTS
from prokf.tracks.state.migration import BEFORE_REVISIONS

SUPPORT_IN_EDITION_2 = ("readings", "silence", "interval", "tolerance")
"""The fields of `gate.Support` with which edition 2 ends the state of a track that reacquires."""


def check_can_carry_on(old: Model, new: Model) -> None:
    """Refuse a retune that would change what the numbers of the state mean."""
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


def under_new_model(old: Model, new: Model, point: Point) -> Point:
    """Return a whole point with its state and its `Tentative` laid out for the `new` model."""
    return replace(
        point,
        form=new.shape.form,
        state=_carried_state(old, new, point.state),
        tentative=_carried_tentative(old, new, point.tentative),
    )


def in_this_edition(model: Model, point: Point) -> Point:
    """Return a point of an earlier edition with its states laid out for today's code.

    The method starts learning afresh from the estimate. The track's `Support` is kept.
    """
    shape = model.shape
    has_support = shape.reacquires and point.edition == 2 and point.revision != BEFORE_REVISIONS
    names = SUPPORT_IN_EDITION_2 if has_support else ()

    def converted(state: np.ndarray) -> np.ndarray:
        if len(state) < shape.reported_size + len(names):
            raise record.unreadable()
        support = dict(zip(names, state[len(state) - len(names) :], strict=True))
        return _from_estimate_alone(model, state, support)

    tentative = point.tentative
    if isinstance(tentative, Rival):
        tentative = replace(tentative, state=converted(tentative.state))
    return replace(point, form=shape.form, state=converted(point.state), tentative=tentative)


def takes_alike(model: Model, other: Model, sensor: str, inputs: Iterable[str] = ()) -> bool:
    """Return whether two models take the same size of reading from `sensor`, and of `inputs`."""
    if sensor:
        if sensor not in model.slots or sensor not in other.slots:
            return False
        ours = model.sensors[model.slots[sensor].number - 1]
        theirs = other.sensors[other.slots[sensor].number - 1]
        if ours.model != theirs.model or ours.noise.shape != theirs.noise.shape:
            return False
    return all(INPUTS[k].size(model, sensor) == INPUTS[k].size(other, sensor) for k in inputs)


def _from_estimate_alone(model: Model, state: np.ndarray, support: dict[str, float]) -> np.ndarray:
    """Return a whole state that has the reported part of `state`, and has learnt nothing."""
    fresh = model.shape.state_around(state[: model.shape.reported_size])
    return model.shape.with_support(fresh, **{"readings": SETTLED_READINGS, **support})


def _carried_state(old: Model, new: Model, state: np.ndarray) -> np.ndarray:
    is_alike = old.shape == new.shape and old.sensor_names == new.sensor_names
    # What a method has learnt about the noise is relative to what was stated.
    if is_alike and (not new.shape.adapts or np.array_equal(old.numbers, new.numbers)):
        return state
    if new.shape.motion.learns_sensors and _series_design(old) == _series_design(new):
        return state
    support = old.shape.support_of(state)._asdict() if old.shape.reacquires else {}
    return _from_estimate_alone(new, state, support)


def _series_design(model: Model) -> tuple[object, ...]:
    """Return all that the state of a `series` depends on, which is none of the sensors' numbers."""
    shape = model.shape
    return shape.motion, model.spec["motion"].get("cycles"), shape.state_size, model.sensor_names


def _carried_tentative(old: Model, new: Model, tentative: Tentative) -> Tentative:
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
