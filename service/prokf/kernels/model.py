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
from prokf.record import NO_TIME, PADDING, Calibration, Reading, triangle_index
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
SETTLED_READINGS = 60
"""How many readings a starting state counts as when it was given, not found from readings."""
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_SPEC = TypeAdapter(Spec)


@contextmanager
def _errors_under(path: str) -> Iterator[None]:
    """Put `path`, a key of the spec, in front of the message of any refusal raised inside."""
    try:
        yield
    except Refusal as refusal:
        raise Invalid(f"{path}.{refusal.detail}", **refusal.extensions) from None


@lru_cache(256)
def _shared(shape: Shape) -> Shape:
    """Return one object for all equal shapes, so that looking a kernel up is an identity test."""
    return shape


class Start(NamedTuple):
    """The state that a track's first readings give."""

    state: np.ndarray
    replay: bool
    """Whether the readings must still be run from `state`, which is then a prior at the time of the
    first. If not, it is the estimate at the last."""


class SensorSlot(NamedTuple):
    """What checking a reading needs to know of its sensor."""

    number: int
    """The sensor's number, counted from 1 as in a row."""
    size: int
    reads_place: bool
    """Whether its readings begin with a latitude and a longitude."""
    needs_site: bool
    """Whether each reading must bring an `at`, because the spec gives none."""
    params: tuple[str, ...]


def _build_motion(spec: Spec, geodetic: bool) -> BuiltMotion:
    """Build the spec's motion with its bounds, and check that it suits the frame."""
    with _errors_under("motion"):
        motion = spec.motion.build(geodetic)
        layout = motion.model.layout
        bounds = inputs.bounds(spec.motion.min, spec.motion.max, layout, geodetic)
    if geodetic and not (motion.model.is_kinematic and layout.axes in (2, 3)):
        raise Invalid(
            f"frame: wgs84 got {spec.motion.type} with {layout.axes} axes, "
            "expected a built-in timed motion with 2 or 3"
        )
    return motion._replace(numbers={**motion.numbers, **bounds})


def _check_watchers(spec: Spec, motion: BuiltMotion, geodetic: bool) -> None:
    layout = motion.model.layout
    answers.check_totals(spec.totals or (), layout)
    answers.check_zones(spec.zones or {}, layout, motion.state_names, geodetic)
    answers.check_jumps(spec.motion.jumps, layout)


def _dump_spec(spec: Spec, method_name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the spec as plain data, with its method's own name and all of its parameters."""
    dumped = spec.model_dump(exclude_none=True)
    options = parameters if spec.floor is None else {**parameters, "floor": spec.floor}
    dumped["method"] = {"type": method_name, **options} if options else method_name
    return dumped


def _wants_reacquiring(spec: Spec, method_name: str, motion: BuiltMotion) -> bool:
    """Return the spec's `reacquire`, or its default."""
    if motion.model.learns_sensors:
        if spec.reacquire:
            raise Invalid(f"reacquire: {spec.motion.type} follows a jump by itself")
        return False
    if spec.reacquire is not None:
        return spec.reacquire
    return method_name in ("pro", "auto") and spec.initial is None


class Model:
    """A spec, checked and built: its kernels' shape and numbers, and how its tracks start."""

    def __init__(self, spec: Spec, stand_in: Method | None = None) -> None:
        """Build a model. `stand_in`, a method that no spec can name, replaces the spec's own."""
        geodetic = spec.frame == "wgs84"
        spec = spec.completed()
        method_name, parameters = spec.resolve_method()
        motion = _build_motion(spec, geodetic)
        _check_watchers(spec, motion, geodetic)
        self.sensor_names = sorted(spec.sensors)
        error_terms = self._build_sensors(spec, motion, geodetic)
        errors = self._add_calibration(error_terms)
        self._initiator = Initiator(motion, self.sensors, errors, geodetic)

        self.spec = _dump_spec(spec, method_name, parameters)
        self.spec_json = orjson.dumps(self.spec)
        self.state_names = motion.state_names
        self.history = spec.history
        self.ttl = spec.ttl
        self.ticks_per_second = TICKS_PER_SECOND[spec.time_unit or "s"]
        self.max_speed = spec.motion.speed_limit
        self.noise_keys = spec.motion.noise_keys

        method, roves = self._choose_method(spec, method_name, parameters, stand_in)
        leaves, tree = jax.tree.flatten(self._all_numbers(method))
        self.numbers = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
        may_reacquire = _wants_reacquiring(spec, method_name, motion) and stand_in is None
        places = tuple(map(self._can_start_rival, range(len(self.sensors))))
        self.shape = _shared(
            Shape(
                method=method_name,
                build_filter=method.build,
                motion=motion.model,
                sensors=tuple(sensor.model for sensor in self.sensors),
                noise_sizes=tuple(len(sensor.noise) for sensor in self.sensors),
                geodetic=geodetic,
                reacquires=may_reacquire and any(places),
                places=places,
                kinds=self._sensor_kinds(places),
                roves=roves,
                calibration=len(errors["mean"]),
                unscented=spec.linearization == "unscented",
                own_sizes=self._own_sizes(),
                behaviour_size=behaviours.state_size(self.sensors),
                number_tree=tree,
                number_shapes=tuple(np.shape(leaf) for leaf in leaves),
            )
        )
        self.layout = self.shape.layout
        if spec.reacquire and not any(places):
            raise Invalid("reacquire: expected a sensor that can start a track from one reading")

        self.has_initial = spec.initial is not None
        """Whether the spec gives the start. If not, `origin` stands in until readings do."""
        self.origin_t, self.origin = self.starting_state(spec.initial)
        self.rows_per_call = MAX_CALL_BYTES // self.shape.row.itemsize + 1
        self.blank_row = self._build_blank_row()

    def _build_sensors(
        self, spec: Spec, motion: BuiltMotion, geodetic: bool
    ) -> dict[str, list[calibration.Term]]:
        """Set `sensors`, `slots` and `limits`, and return each sensor's errors to be estimated."""
        self.sensors: list[BuiltSensor] = []
        self.slots: dict[str, SensorSlot] = {}
        self.limits: list[Numbers] = []
        terms = {}
        for number, name in enumerate(self.sensor_names, 1):
            stated = spec.sensors[name]
            with _errors_under(f"sensors.{name}"):
                sensor = stated.build(motion, geodetic)
                behaviour = stated.behaviours(sensor.model, motion.model.layout, geodetic)
                self.sensors.append(sensor._replace(numbers={**sensor.numbers, **behaviour}))
                self.limits.append(stated.limits(sensor.model.size))
                terms[name] = stated.errors(sensor, geodetic)
            self.slots[name] = SensorSlot(
                number=number,
                size=sensor.model.size,
                reads_place=geodetic and frames.reads_place(sensor.model),
                needs_site=bool(np.isnan(sensor.numbers.get("at", 0.0)).any()),
                params=stated.param_names,
            )
        return terms

    def _add_calibration(self, stated: dict[str, list[calibration.Term]]) -> Numbers:
        """Make the sensors' errors states, couple each sensor to them, and return their prior."""
        terms = {
            name: [calibration.widened(term, sensor, self.sensors) for term in stated[name]]
            for name, sensor in zip(stated, self.sensors, strict=True)
        }
        self.calibration: Calibration = tuple(
            (name, term.kind, len(term.std)) for name in terms for term in terms[name]
        )
        count = sum(size for *_, size in self.calibration)
        first = 0
        for index, (sensor, own) in enumerate(zip(self.sensors, terms.values(), strict=True)):
            couplings = calibration.couplings(own, sensor.model.size, first, count) if count else {}
            self.sensors[index] = sensor._replace(numbers={**sensor.numbers, **couplings})
            first += sum(len(term.std) for term in own)
        return calibration.prior_of([term for own in terms.values() for term in own])

    def _choose_method(
        self, spec: Spec, name: str, parameters: dict[str, Any], stand_in: Method | None
    ) -> tuple[Method, bool]:
        """Return the method to run, and the value of `Shape.roves` that it needs."""
        if stand_in is not None:
            return stand_in, False
        if name != "auto":
            return METHODS[name]._replace(defaults=parameters), False
        design, roves = self._auto_design(spec, self._initiator.motion.model.can_rest)
        return spec.motion.auto_method(design, self.sensors, self._initiator.geodetic), roves

    def _all_numbers(self, method: Method) -> AllNumbers:
        return AllNumbers(
            method=dict(method.defaults),
            motion=self._initiator.motion.numbers,
            sensors=tuple(sensor.numbers for sensor in self.sensors),
            noises=tuple(sensor.noise for sensor in self.sensors),
            limits=tuple(self.limits),
            max_speed=self.max_speed or 0.0,
            calibration=self._initiator.errors,
        )

    def _own_sizes(self) -> tuple[int, int]:
        """Return the most `params`, and the most numbers of `H`, that a reading may bring."""
        return (
            max(len(slot.params) for slot in self.slots.values()),
            max(np.size(sensor.numbers.get("H", ())) for sensor in self.sensors),
        )

    def _build_blank_row(self) -> bytes:
        """Return a chained row with the model's numbers, no reading and nothing overridden."""
        row = np.zeros(1, self.shape.row)
        row["numbers"] = self.numbers
        row["chained"] = 1
        row["y"] = PADDING
        row["at"] = row["params"] = row["H"] = np.nan
        return row.tobytes()

    def _auto_design(self, spec: Spec, can_rest: bool) -> tuple[auto.Design, bool]:
        """Return the design of `auto`'s bank, and whether readings are likely to bring sites."""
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

    def _sensor_kinds(self, places: tuple[bool, ...]) -> tuple[tuple[int, ...], ...]:
        """Group the indices of the sensors that differ only in their numbers."""
        kinds: dict[Any, list[int]] = {}
        for index, (model, numbers, noise) in enumerate(self.sensors):
            shapes = tuple((key, np.shape(numbers[key])) for key in sorted(numbers))
            kinds.setdefault((model, shapes, noise.shape, places[index]), []).append(index)
        return tuple(map(tuple, kinds.values()))

    def blank_rows(self, count: int) -> np.ndarray:
        return np.frombuffer(bytearray(self.blank_row) * count, self.shape.row)

    def screened(self, index: int, y: np.ndarray) -> np.ndarray:
        """Return a reading with NaN for the components that the sensor's limits rule out."""
        return screening.screened(self.limits[index], y, np)

    def seconds(self, t: float | str) -> float:
        return seconds(t) if isinstance(t, str) else t / self.ticks_per_second

    def starting_state(self, initial: Initial | None) -> tuple[float, np.ndarray]:
        """Return the time and state that `initial` gives, or a wide placeholder if it is None."""
        size = len(self.state_names)
        errors = self._initiator.errors
        if initial is None:
            if not self._initiator.can_initiate():
                raise Invalid("initial: this key is required, as no sensor can start a track alone")
            wide = np.diag(wide_variances(self._initiator.layout))
            mean, cov = calibration.extended_start(np.zeros(size), wide, errors)
            return NO_TIME, self.shape.fresh_state(mean, cov, np.zeros(self.shape.geo_size))
        with _errors_under("initial"):
            mean = vector(initial.mean, size, "mean")
            cov = covariance(initial.cov, size, "cov")
            t = NO_TIME if initial.t is None else self.seconds(initial.t)
            if self.shape.geodetic:
                check_place(mean, "mean")
        mean, cov = calibration.extended_start(mean, cov, errors)
        state = self._fresh_state(mean * self.shape.outside_chart, cov, mean[:2])
        return t, self.shape.with_support(state, readings=SETTLED_READINGS)

    def site(self, index: int, at: list[float]) -> np.ndarray:
        """Check a reading's own `at`, and return it as the three numbers of a row."""
        if not isinstance(self.sensors[index].model, sensors.Polar):
            raise Invalid(f"at: sensor {self.sensor_names[index]!r} has no site")
        return checked_site(at, self.layout.axes, self.shape.geodetic)

    def first_state(
        self, readings: Sequence[Reading], after: np.ndarray | None = None
    ) -> Start | None:
        """Return the start that a track's first readings give, or None if they are not enough.

        `after` is the state of an earlier track, whose sensors' errors and counts still hold.
        """
        if after is not None and self.shape.behaviour_size:
            readings = [
                behaviours.with_whole_count(self.shape, after, reading) for reading in readings
            ]
        with np.errstate(all="ignore"):
            initiation = self._initiator.initiate(readings)
        if initiation is None:
            return None
        mean, cov = initiation.mean, initiation.cov
        if not (np.abs([mean, *cov]) < LARGEST_STORED).all():
            return None
        if after is not None and (count := self.layout.calibration):
            size = self.layout.size
            error_mean = after[size - count : size]
            error_cov = after[size + triangle_index(size)][-count:, -count:]
            mean, cov = calibration.with_errors(mean, cov, error_mean, error_cov)
        state = self._fresh_state(mean, cov, initiation.near)
        if after is not None:
            state[self.shape.behaviours] = after[self.shape.behaviours]
        return Start(state, initiation.is_prior)

    def _can_start_rival(self, index: int) -> bool:
        """Return whether one reading of a sensor gives enough of the position for a rival track.

        A rival starts from that reading alone, so it must lose nothing that another sensor knows.
        """
        if (reading := self._initiator.sample_reading(index)) is None:
            return False
        axes = self._initiator.layout.axes
        positions = reading.matrix[~np.isnan(reading.value), :axes]
        if len(self.sensors) == 1:
            needed = 1
        elif self._initiator.geodetic:
            needed = 2
        else:
            needed = axes
        return bool(np.linalg.matrix_rank(positions) >= needed)

    def _fresh_state(self, mean: np.ndarray, cov: np.ndarray, near: Any) -> np.ndarray:
        """Build a state from a mean, which under wgs84 is in the chart at the place `near`."""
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
    """Build a stored spec's model. No limits apply, so that lowering them locks no session out."""
    return Model(validate(_SPEC, spec))


def build_model(spec: Any, limits: Limits = Limits()) -> Model:  # noqa: B008 - frozen
    """Check a spec that a user sent, against the limits too, and build its model."""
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
