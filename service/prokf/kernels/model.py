"""A checked spec, in the form that steps use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import orjson
from pydantic import TypeAdapter

from prokf.errors import Invalid, Refusal
from prokf.filters import auto
from prokf.filters.methods import METHODS, Method
from prokf.kernels import behaviours
from prokf.kernels.initiation import Initiator
from prokf.kernels.rows import LARGEST_STORED
from prokf.kernels.shape import AllNumbers, Shape
from prokf.limits import Limits
from prokf.models import calibration, frames, screening, sensors
from prokf.models.base import Numbers
from prokf.models.bounds import bounded
from prokf.models.geodesy import Chart, speed_and_course
from prokf.models.sites import PATTERN_LENGTH
from prokf.models.start import wide_variances
from prokf.record import GEO_SIZE, NO_TIME, PADDING, Calibration, Reading, triangle_index
from prokf.spec import answers, inputs
from prokf.spec.base import (
    check_magnitude,
    check_place,
    covariance,
    seconds,
    validate,
    vector,
)
from prokf.spec.motion import BuiltMotion, BuiltSensor
from prokf.spec.sensors import PolarSensor, checked_site
from prokf.spec.session import Initial, Spec

MAX_CALL_BYTES = 4 * 2**20
SETTLED = 60
"""How many readings a state that was given, not read, counts as."""
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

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


class Start(NamedTuple):
    state: np.ndarray
    replay: bool
    """False if it is the estimate at the last reading; True if a prior at the first one's time."""


class SensorSlot(NamedTuple):
    """What checking a reading needs to know of its sensor."""

    number: int
    """Counted from 1, as in a row."""
    size: int
    reads_place: bool
    needs_site: bool
    params: tuple[str, ...]


class Model:
    def __init__(self, spec: Spec, stand_in: Method | None = None) -> None:
        """`stand_in` is a method that no spec can name, to run in place of the spec's."""
        spec, geodetic = spec.completed(), spec.frame == "wgs84"
        method, parameters = spec.resolve_method()
        with _inside("motion"):
            motion = spec.motion.build(geodetic)
            layout = motion.model.layout
            bounds = inputs.bounds(spec.motion.min, spec.motion.max, layout, geodetic)
            motion = motion._replace(numbers={**motion.numbers, **bounds})
        if geodetic and not (motion.model.is_kinematic and layout.axes in (2, 3)):
            raise Invalid(
                f"frame: wgs84 got {spec.motion.type} with {layout.axes} axes, "
                "expected a built-in timed motion with 2 or 3"
            )
        answers.check_totals(spec.totals or (), layout)
        answers.check_zones(spec.zones or {}, layout, motion.state_names, geodetic)
        answers.check_jumps(spec.motion.jumps, layout)
        self.sensor_names = sorted(spec.sensors)
        errors = self._build_sensors(spec, motion, geodetic)
        self._initiator = Initiator(motion, self.sensors, errors, geodetic)

        self.spec = spec.model_dump(exclude_none=True)
        options = parameters | ({} if spec.floor is None else {"floor": spec.floor})
        self.spec["method"] = {"type": method, **options} if options else method
        self.spec_json = orjson.dumps(self.spec)
        self.state_names = motion.state_names
        self.history, self.ttl = spec.history, spec.ttl
        self.ticks_per_second = TICKS_PER_SECOND[spec.time_unit or "s"]
        self.max_speed, self.noise_keys = spec.motion.speed_limit, spec.motion.noise_keys
        runs, roves = stand_in or METHODS[method]._replace(defaults=parameters), False
        if method == "auto" and stand_in is None:
            design, roves = self._design(spec, motion.model.can_rest)
            runs = spec.motion.auto_method(design, self.sensors, geodetic)
        numbers = AllNumbers(
            method=dict(runs.defaults),
            motion=motion.numbers,
            sensors=tuple(sensor.numbers for sensor in self.sensors),
            noises=tuple(sensor.noise for sensor in self.sensors),
            limits=tuple(self.limits),
            max_speed=self.max_speed or 0.0,
            calibration=errors,
        )
        leaves, tree = jax.tree.flatten(numbers)
        self.numbers = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
        is_usual = method in ("pro", "auto") and spec.initial is None
        if motion.model.learns_sensors:
            if spec.reacquire:
                raise Invalid(f"reacquire: {spec.motion.type} follows a jump by itself")
            is_usual = False
        reacquires = is_usual if spec.reacquire is None else spec.reacquire
        places = tuple(map(self._places, range(len(self.sensors))))
        self.shape = _shared(
            Shape(
                method=method,
                build_filter=runs.build,
                motion=motion.model,
                sensors=tuple(sensor.model for sensor in self.sensors),
                noise_sizes=tuple(len(sensor.noise) for sensor in self.sensors),
                geodetic=geodetic,
                reacquires=reacquires and any(places) and stand_in is None,
                places=places,
                kinds=self._kinds(places),
                roves=roves,
                calibration=len(errors["mean"]),
                unscented=spec.linearization == "unscented",
                own_sizes=(
                    max(len(slot.params) for slot in self.slots.values()),
                    max(np.size(sensor.numbers.get("H", ())) for sensor in self.sensors),
                ),
                habit_size=behaviours.state_size(self.sensors),
                number_tree=tree,
                number_shapes=tuple(np.shape(leaf) for leaf in leaves),
            )
        )
        self.layout = self.shape.layout
        if spec.reacquire and not any(places):
            raise Invalid("reacquire: expected a sensor that can start a track from one reading")
        self.is_given = spec.initial is not None
        """Whether the spec gives the start. If not, `origin` stands in until readings do."""
        self.origin_t, self.origin = self.starting_state(spec.initial)
        self.rows_per_call = MAX_CALL_BYTES // self.shape.row.itemsize + 1
        row = np.zeros(1, self.shape.row)
        row["numbers"], row["chained"], row["y"], row["at"] = self.numbers, 1, PADDING, np.nan
        row["params"] = row["H"] = np.nan
        self.blank_row = row.tobytes()

    def _build_sensors(self, spec: Spec, motion: BuiltMotion, geodetic: bool) -> Numbers:
        """Gives the prior of those of their errors that are states."""
        self.sensors: list[BuiltSensor] = []
        self.slots: dict[str, SensorSlot] = {}
        self.limits, terms = [], {}
        for number, name in enumerate(self.sensor_names, 1):
            with _inside(f"sensors.{name}"):
                sensor = spec.sensors[name].build(motion, geodetic)
                more = spec.sensors[name].habits(sensor.model, motion.model.layout, geodetic)
                self.sensors.append(sensor._replace(numbers={**sensor.numbers, **more}))
                self.limits.append(spec.sensors[name].limits(sensor.model.size))
                terms[name] = spec.sensors[name].errors(sensor, geodetic)
            reads_place = geodetic and frames.reads_place(sensor.model)
            needs_site = bool(np.isnan(sensor.numbers.get("at", 0.0)).any())
            params = spec.sensors[name].param_names
            self.slots[name] = SensorSlot(
                number, sensor.model.size, reads_place, needs_site, params
            )
        for name, sensor in zip(terms, self.sensors, strict=True):
            terms[name] = [calibration.widened(term, sensor, self.sensors) for term in terms[name]]
        self.calibration: Calibration = tuple(
            (name, term.kind, len(term.std)) for name in terms for term in terms[name]
        )
        count, first = sum(size for *_, size in self.calibration), 0
        for index, (sensor, own) in enumerate(zip(self.sensors, terms.values(), strict=True)):
            couplings = calibration.couplings(own, sensor.model.size, first, count) if count else {}
            self.sensors[index] = sensor._replace(numbers={**sensor.numbers, **couplings})
            first += sum(len(term.std) for term in own)
        return calibration.prior_of([term for own in terms.values() for term in own])

    def _design(self, spec: Spec, can_rest: bool) -> tuple[auto.Design, bool]:
        """`auto`'s bank, and whether its readings are likely to bring sites of their own."""
        sites = [part.at for part in spec.sensors.values() if isinstance(part, PolarSensor)]
        roves = len(sites) == 1 or None in sites
        components = max(sensor.model.size for sensor in self.sensors)
        design = auto.Design(
            scales=auto.SCALES_WITH_REST if can_rest else auto.FEWER_SCALES,
            outlier_width=auto.NEARER_OUTLIERS,
            positions=self._initiator.layout.axes,
            calibration=len(self._initiator.errors["mean"]),
            sensors=len(self.sensors),
            drift_sources=(components, PATTERN_LENGTH if roves else 1),
            drifting=tuple(
                k for k, name in enumerate(self.sensor_names) if spec.sensors[name].drift
            ),
            floor=spec.floor is not False,
        )
        return design, roves

    def _kinds(self, places: tuple[bool, ...]) -> tuple[tuple[int, ...], ...]:
        kinds: dict[Any, list[int]] = {}
        for index, (model, numbers, noise) in enumerate(self.sensors):
            shapes = tuple((key, np.shape(numbers[key])) for key in sorted(numbers))
            kinds.setdefault((model, shapes, noise.shape, places[index]), []).append(index)
        return tuple(map(tuple, kinds.values()))

    def blank_rows(self, count: int) -> np.ndarray:
        return np.frombuffer(bytearray(self.blank_row) * count, self.shape.row)

    def screened(self, index: int, y: np.ndarray) -> np.ndarray:
        return screening.screened(self.limits[index], y, np)

    def seconds(self, t: float | str) -> float:
        return seconds(t) if isinstance(t, str) else t / self.ticks_per_second

    def starting_state(self, initial: Initial | None) -> tuple[float, np.ndarray]:
        size, errors = len(self.state_names), self._initiator.errors
        if initial is None:
            if not self._initiator.can_initiate():
                raise Invalid("initial: this key is required, as no sensor can start a track alone")
            wide, nowhere = (
                np.diag(wide_variances(self._initiator.layout)),
                GEO_SIZE * self.shape.geodetic,
            )
            start = calibration.extended_start(np.zeros(size), wide, errors)
            return NO_TIME, self.shape.fresh_state(*start, np.zeros(nowhere))
        with _inside("initial"):
            mean, cov = vector(initial.mean, size, "mean"), covariance(initial.cov, size, "cov")
            t = NO_TIME if initial.t is None else self.seconds(initial.t)
            if self.shape.geodetic:
                check_place(mean, "mean")
        mean, cov = calibration.extended_start(mean, cov, errors)
        state = self._state(mean * self.shape.outside_chart, cov, mean[:2])
        return t, self.shape.with_support(state, readings=SETTLED)

    def site(self, index: int, at: list[float]) -> np.ndarray:
        """A reading's own `at`, checked, as the three numbers of a row."""
        if not isinstance(self.sensors[index].model, sensors.Polar):
            raise Invalid(f"at: sensor {self.sensor_names[index]!r} has no site")
        return checked_site(at, self.layout.axes, self.shape.geodetic)

    def first_state(
        self, readings: Sequence[Reading], after: np.ndarray | None = None
    ) -> Start | None:
        """What the readings of a track that has not started give, or None if that is nothing.

        `after` is the state of an earlier track, whose sensors' errors and counts still hold.
        """
        if after is not None and self.shape.habit_size:
            readings = [behaviours.counted_on(self.shape, after, reading) for reading in readings]
        with np.errstate(all="ignore"):
            initiation = self._initiator.initiate(readings)
        if (
            initiation is None
            or not (np.abs([initiation.mean, *initiation.cov]) < LARGEST_STORED).all()
        ):
            return None
        mean, cov, size = initiation.mean, initiation.cov, self.layout.size
        if after is not None and (count := self.layout.calibration):
            known = after[size - count : size], after[size + triangle_index(size)][-count:, -count:]
            mean, cov = calibration.with_errors(mean, cov, *known)
        state = self._state(mean, cov, initiation.near)
        if after is not None:
            state[self.shape.habits] = after[self.shape.habits]
        return Start(state, initiation.is_prior)

    def _places(self, index: int) -> bool:
        """A rival starts from one reading, so it must lose nothing that another sensor knows."""
        if (reading := self._initiator.trial(index)) is None:
            return False
        axes = self._initiator.layout.axes
        positions = reading.matrix[~np.isnan(reading.value), :axes]
        needed = 1 if len(self.sensors) == 1 else 2 if self._initiator.geodetic else axes
        return bool(np.linalg.matrix_rank(positions) >= needed)

    def _state(self, mean: np.ndarray, cov: np.ndarray, near: Any) -> np.ndarray:
        """Under wgs84, `mean` is in the chart at `near`."""
        if self.layout.periodic:
            mean = frames.in_range(self.layout, self._initiator.motion.numbers, mean, np)
        mean = bounded(self._initiator.motion.numbers, mean, np)
        if not self.shape.geodetic:
            return self.shape.fresh_state(mean, cov, np.zeros(0))
        place = Chart(near, np).place_at(mean[:2]) if mean[:2].any() else near
        if place[1] > 180:
            place = place - [0, 360]
        axes = self.layout.axes
        velocity = mean[axes : axes + 2] if self.layout.blocks > 1 else np.zeros(2)
        geo = np.concatenate([place, speed_and_course(velocity, np), place])
        return self.shape.fresh_state(mean * self.shape.outside_chart, cov, geo)


def stored_model(spec: Any) -> Model:
    """No limits apply to a stored spec, so that lowering them locks nothing out."""
    return Model(validate(_SPEC, spec))


def build_model(spec: Any, limits: Limits = Limits()) -> Model:  # noqa: B008 - frozen
    parsed = validate(_SPEC, spec)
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
