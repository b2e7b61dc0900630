"""A checked spec, in the form that steps use."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import orjson
from pydantic import TypeAdapter

from prokf.errors import Invalid, Refusal
from prokf.filters.methods import METHODS, Method
from prokf.kernels.shape import AllNumbers, Shape
from prokf.kernels.step import LARGEST_STORED, row_parts, row_size
from prokf.limits import Limits
from prokf.models import frames, sensors
from prokf.models.base import LinearReading
from prokf.models.custom import CustomMotion
from prokf.models.geodesy import Chart, speed_and_course
from prokf.models.motion import CoordinatedTurn, Kinematic
from prokf.models.start import first_estimate, wide_variances
from prokf.record import ADAPTS, ENTRY_OVERHEAD, GEO_SIZE, GEODETIC, NO_TIME, Point
from prokf.spec.base import (
    check_magnitude,
    check_place,
    covariance,
    seconds,
    validate,
    vector,
)
from prokf.spec.sensors import BuiltSensor
from prokf.spec.session import Initial, Spec

MAX_CALL_BYTES = 4 * 2**20

_SPEC = TypeAdapter(Spec)


@contextmanager
def _inside(place: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Invalid(f"{place}.{refusal.detail}", **refusal.extensions) from None


@lru_cache(256)
def _shared(shape: Shape) -> Shape:
    """One object for equal shapes, so that looking a kernel up is an identity test."""
    return shape


class Model:
    def __init__(self, spec: Spec, stand_in: Method | None = None) -> None:
        """`stand_in` is a method that no spec can name, to run in place of the spec's."""
        geodetic = spec.frame == "wgs84"
        method, parameters = spec.resolve_method()
        with _inside("motion"):
            motion = spec.motion.build(geodetic)
        layout = self.layout = motion.model.layout
        is_kinematic = isinstance(motion.model, Kinematic | CoordinatedTurn)
        if geodetic and not (is_kinematic and layout.axes in (2, 3)):
            raise Invalid(
                f"frame: wgs84 got {spec.motion.type} with {layout.axes} axes, "
                "expected a built-in timed motion with 2 or 3"
            )
        self.sensor_names = sorted(spec.sensors)
        self.sensors: list[BuiltSensor] = []
        for name in self.sensor_names:
            with _inside(f"sensors.{name}"):
                self.sensors.append(spec.sensors[name].build(motion, geodetic))

        self.spec = spec.model_dump(exclude_none=True)
        self.spec["method"] = {"type": method, **parameters} if parameters else method
        self.spec_json = orjson.dumps(self.spec)
        self.state_names = motion.state_names
        self.history, self.ttl = spec.history, spec.ttl
        sensor_numbers = tuple(sensor.numbers for sensor in self.sensors)
        method_numbers = dict(stand_in.defaults) if stand_in else parameters
        leaves, tree = jax.tree.flatten(AllNumbers(method_numbers, motion.numbers, sensor_numbers))
        self.numbers = b"".join(np.asarray(leaf, float).tobytes() for leaf in leaves)
        self.shape = _shared(
            Shape(
                method,
                (stand_in or METHODS[method]).build,
                motion.model,
                tuple(sensor.model for sensor in self.sensors),
                tuple(len(sensor.noise) for sensor in self.sensors),
                geodetic,
                tree,
                tuple(np.shape(leaf) for leaf in leaves),
            )
        )
        integrates = isinstance(motion.model, CustomMotion) and motion.model.is_derivative
        self.is_slow = integrates or not self.shape.is_small
        """Whether one step may take so long that it should leave the event loop."""
        self.origin = self.starting_point(spec.initial)
        self.state_bytes = len(self.origin.state)
        self.traits = GEODETIC * geodetic | ADAPTS * self.shape.adapts
        self.entry_bytes = ENTRY_OVERHEAD + 8 * (
            self.shape.state_size + 2 * self.shape.reading_size + 2
        )
        """The size of an ordinary stored change."""
        self.rows_per_call = MAX_CALL_BYTES // (8 * row_size(self.shape)) + 1
        self.row_parts = {
            name: row_parts(self.shape, index, self.sensors[index].noise)
            for index, name in enumerate(self.sensor_names)
        }
        self.row_parts[""] = row_parts(self.shape, None, np.zeros(0))

    def starting_point(self, initial: Initial | None) -> Point:
        size = self.layout.size
        if initial is None:
            if not any(self._can_start(index) for index in range(len(self.sensors))):
                raise Invalid("initial: this key is required, as no sensor can start a track alone")
            wide, nowhere = np.diag(wide_variances(self.layout)), GEO_SIZE * self.shape.geodetic
            state = self.shape.fresh_state(np.zeros(size), wide, np.zeros(nowhere))
            return Point(NO_TIME, False, state)
        with _inside("initial"):
            mean, cov = vector(initial.mean, size, "mean"), covariance(initial.cov, size, "cov")
            t = NO_TIME if initial.t is None else seconds(initial.t)
            if self.shape.geodetic:
                check_place(mean, "mean")
        return Point(t, True, self._state(mean * self.shape.outside_chart, cov, mean[:2]))

    def first_state(self, index: int, y: np.ndarray, noise: np.ndarray) -> bytes | None:
        """The state that a track's first reading gives, or None if it cannot give one."""
        sensor, numbers, _ = self.sensors[index]
        place, level = None, np.arange(self.layout.axes) >= 2
        if self.shape.geodetic:
            if isinstance(sensor, sensors.Polar):
                place, numbers = numbers["at"][:2], {"at": numbers["at"] * level}
            elif frames.reads_place(sensor) and not np.isnan(y[:2]).any():
                place, y = y[:2], y * level
            else:
                return None
        reading: LinearReading | None = sensor.first_reading(numbers, y, noise)
        if reading is None:
            return None
        with np.errstate(all="ignore"):
            mean, cov = first_estimate(self.layout, reading)
        return (
            self._state(mean, cov, place) if (np.abs([mean, *cov]) < LARGEST_STORED).all() else None
        )

    def _can_start(self, index: int) -> bool:
        sensor, _, noise = self.sensors[index]
        return self.first_state(index, np.ones(sensor.size), noise) is not None

    def _state(self, mean: np.ndarray, cov: np.ndarray, near: Any) -> bytes:
        """Under wgs84, `mean` is in the chart at `near`."""
        if not self.shape.geodetic:
            return self.shape.fresh_state(mean, cov, np.zeros(0))
        place = Chart(near, np).place_at(mean[:2]) if mean[:2].any() else near
        if place[1] > 180:
            place = place - [0, 360]
        axes = self.layout.axes
        velocity = mean[axes : axes + 2] if self.layout.blocks > 1 else np.zeros(2)
        geo = np.concatenate([place, speed_and_course(velocity, np), place])
        return self.shape.fresh_state(mean * self.shape.outside_chart, cov, geo)


def build_model(spec: Any, limits: Limits | None = Limits()) -> Model:  # noqa: B008 - frozen
    """Check a spec. A stored one passes no `limits`, so that lowering them locks nothing out."""
    parsed = validate(_SPEC, spec)
    if limits is None:
        return Model(parsed)
    check_magnitude(spec, limits.magnitude, "")
    model = Model(parsed)
    if model.layout.size > limits.state_size:
        raise Invalid(f"motion: got {model.layout.size} states, the limit is {limits.state_size}")
    for name, (sensor, _, noise) in zip(model.sensor_names, model.sensors, strict=True):
        if (size := max(sensor.size, len(noise))) > limits.sensor_size:
            raise Invalid(
                f"sensors.{name}: got {size} components, the limit is {limits.sensor_size}"
            )
    return model
