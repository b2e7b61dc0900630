"""The `sensors` part of a spec. A message from `build` starts with the field at fault."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from prokf.errors import Invalid
from prokf.filters.linearize import TURN
from prokf.filters.series.method import UNSTATED
from prokf.limits import LARGEST_STATE
from prokf.models import calibration, frames, plugins, sensors
from prokf.models.base import Numbers, Sensor
from prokf.models.custom import CustomSensor
from prokf.models.formula import Formulas, is_in_radians
from prokf.spec.base import (
    Covariance,
    Matrix,
    Name,
    NumberOrList,
    Strict,
    Vector,
    check_place,
    matrix,
    sensor_noise,
    vector,
)
from prokf.spec.inputs import Behaviours, Tables
from prokf.spec.motion import (
    BuiltMotion,
    BuiltSensor,
    Params,
    Variances,
    make_parser,
    plugin_params,
)

MOST_IGNORED = 16
POLAR_SIZES = {"range": 1, "range_bearing": 2, "radar": 3}
NO_FIXED_ORIGIN = "under wgs84, where only position, range and bearing sensors can read a place"


class Drift(Strict):
    std: NumberOrList = Field(description="In the units of the sensor's own std.")
    time: Annotated[float, Field(gt=1e-50)] = Field(
        description="Seconds, or steps of a stepped motion, in which it falls to 1/e of itself."
    )


class Noisy(Behaviours):
    std: NumberOrList | None = None
    R: Covariance | None = None
    min: NumberOrList | None = Field(None, description="A component below this is missing.")
    max: NumberOrList | None = Field(None, description="A component above this is missing.")
    ignore: Annotated[list[NumberOrList], Field(max_length=MOST_IGNORED)] | None = Field(
        None, description="Readings that mean no reading, such as [[0, 0]]."
    )
    drift: Drift | None = Field(None, description="A slowly wandering error, to be estimated.")
    calibrate: Annotated[list[Literal["scale", "offset"]], Field(max_length=2)] | None = Field(
        None, description="Constant errors, to be estimated."
    )
    degrees: bool | None = Field(None, description="Its angles, and their std, are in degrees.")

    @property
    def period(self) -> float:
        return 360.0 if self.degrees else TURN

    @property
    def param_names(self) -> tuple[str, ...]:
        """In the order of its number `params`."""
        return tuple(self.__dict__.get("params", ()))

    def errors(self, sensor: BuiltSensor, geodetic: bool) -> list[calibration.Term]:
        """Those to be estimated as states."""
        model, terms = sensor.model, []
        every = range(model.size)
        if self.drift:
            std = vector(self.drift.std, model.size, "drift.std")
            if std.min() < 0 or not std.any():
                raise Invalid(f"drift.std: got {self.drift.std}, expected a positive number")
            terms.append(calibration.Term("drift", every, std, self.drift.time))
        if "scale" in (self.calibrate or ()):
            lengths = [component for component in every if component not in model.angles]
            if not lengths or (geodetic and frames.reads_place(model)):
                raise Invalid("calibrate: got 'scale', but an angle or a latitude has none")
            std = np.full(len(lengths), calibration.SCALE_STD)
            terms.append(calibration.Term("scale", lengths, std))
        if "offset" in (self.calibrate or ()):
            std = np.sqrt(sensor.noise.diagonal())
            std = std if self.std or self.R else np.full(model.size, std.max())
            terms.append(calibration.Term("offset", every, calibration.OFFSET_STDS * std))
        return terms

    def limits(self, size: int) -> Numbers:
        """What `models.screening` takes."""
        if self.min is None and self.max is None and not self.ignore:
            return {}
        limits = {
            "min": vector(-np.inf if self.min is None else self.min, size, "min"),
            "max": vector(np.inf if self.max is None else self.max, size, "max"),
        }
        if (limits["min"] > limits["max"]).any():
            raise Invalid(f"min: got {self.min}, expected no more than max, {self.max}")
        if self.ignore:
            rows = [vector(row, size, f"ignore[{k}]") for k, row in enumerate(self.ignore)]
            limits["ignore"] = np.array(rows)
        return limits

    def finish(self, model: Sensor, numbers: Numbers) -> BuiltSensor:
        return self.with_noise(model, numbers, sensor_noise(self.std, self.R, model.size))

    def with_noise(self, model: Sensor, numbers: Numbers, noise: np.ndarray) -> BuiltSensor:
        if self.degrees and not model.angles:
            raise Invalid("degrees: this sensor reads no angle (see angles, and motion.period)")
        return BuiltSensor(model, numbers, noise)


class DirectSensor(Noisy):
    type: Literal["position", "velocity"]

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        layout, block = motion.model.layout, int(self.type == "velocity")
        if block >= layout.blocks:
            raise Invalid("type: got 'velocity', expected one that fits a state with no velocity")
        numbers = {"period": motion.numbers["period"]} if layout.periodic else {}
        if self.degrees and numbers.get("period", 360) != 360:
            raise Invalid(
                "degrees: this sensor reads the state itself, so motion.period must be 360"
            )
        model = sensors.Direct(layout, block)
        if motion.model.learns_sensors and self.std is None:
            return self.with_noise(model, numbers, UNSTATED * np.eye(model.size))
        return self.finish(model, numbers)


class SpeedCourseSensor(Noisy):
    type: Literal["speed_course"]

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        layout = motion.model.layout
        if not 2 <= layout.axes <= 3 or layout.blocks < 2:
            raise Invalid("type: got 'speed_course', which needs 2 or 3 axes with velocities")
        if self.degrees is False:
            raise Invalid("degrees: got false, but a course is always in degrees")
        return self.finish(sensors.SpeedCourse(layout), {})


def checked_site(at: list[float], axes: int, geodetic: bool) -> np.ndarray:
    """As three numbers."""
    if len(at) != axes and (axes, len(at)) != (2, 3):
        wanted = "2, or 3 with the site's height" if axes == 2 else axes
        raise Invalid(f"at: got {len(at)} components, expected {wanted}")
    if geodetic:
        check_place(at, "at")
    return np.pad(np.array(at, float), (0, 3 - len(at)))


class PolarSensor(Noisy):
    type: Literal["range", "range_bearing", "radar"]
    at: Vector | None = Field(
        None, description="The site, unless a reading gives its own. On 2 axes a height may follow."
    )

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        layout, size = motion.model.layout, POLAR_SIZES[self.type]
        if not min(size, 2) <= layout.axes <= 3 or (size == 3 and layout.blocks < 2):
            needs = f"{min(size, 2)} to 3 axes" + " with velocities" * (size == 3)
            raise Invalid(
                f"type: got {self.type!r}, which needs {needs}, but the motion has "
                f"{layout.axes} axes and {layout.size} states (see motion.axes)"
            )
        site = checked_site(self.at or [0.0] * layout.axes, layout.axes, geodetic)
        if geodetic and self.at is None:
            site *= np.nan  # there is no origin to fall back on
        return self.finish(sensors.Polar(layout, size, self.period), {"at": site, "facing": 0.0})


class LinearSensor(Noisy):
    type: Literal["linear"]
    H: Matrix

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        rows = matrix(self.H, len(self.H), motion.model.layout.size, "H")
        if geodetic and rows[:, :2].any():
            raise Invalid(f"H: expected zeros in the first two columns {NO_FIXED_ORIGIN}")
        return self.finish(sensors.Linear(len(rows)), {"H": rows})


class ExpressionSensor(Noisy):
    type: Literal["expression"]
    outputs: Annotated[list[str], Field(min_length=1, max_length=LARGEST_STATE)]
    params: Params = Field(default_factory=dict)
    tables: Tables | None = None
    noise: Variances = Field(default_factory=dict)
    angles: Annotated[list[int], Field(max_length=LARGEST_STATE)] = Field(default_factory=list)

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        size, states = len(self.outputs), motion.state_names
        if not all(0 <= index < size for index in self.angles):
            raise Invalid(f"angles: got {self.angles}, expected indices of outputs, below {size}")
        fields = {
            "states": ("x", states),
            "params": ("params", list(self.params)),
            "noise": ("noise", list(self.noise)),
        }
        parser = make_parser(fields, self.params, self.tables)
        trees = [parser.parse(text, f"outputs[{k}]") for k, text in enumerate(self.outputs)]
        if geodetic and parser.used & set(states[:2]):
            raise Invalid(f"outputs: expected neither x nor y {NO_FIXED_ORIGIN}")
        bare = np.full((size, len(states)), np.nan)
        for k, tree in enumerate(trees):
            factor = 1.0
            if (
                self.degrees
                and k in self.angles
                and is_in_radians(tree, motion.model.layout.angles)
            ):
                factor = 360 / TURN
                trees[k] = "Mult", tree, parser.parse(repr(factor), "degrees")
            if tree[:2] == ("input", "x") and not self.noise:
                bare[k] = factor * (np.arange(len(states)) == tree[2])
        angles = tuple(self.angles)
        model = CustomSensor(Formulas(tuple(trees)), size, angles, not self.noise, self.period)
        numbers = {"params": np.array(parser.values), "bare": bare}
        if not self.noise:
            return self.finish(model, numbers)
        if self.std is not None or self.R is not None:
            raise Invalid("noise: expected either noise terms or std or R, not both")
        if self.counter or self.time_std:
            raise Invalid("noise: expected std or R instead, with counter or time_std")
        if len(parser.used & self.noise.keys()) < size or min(self.noise.values()) <= 0:
            raise Invalid(f"noise: expected the outputs to use {size} or more positive terms")
        return self.with_noise(model, numbers, np.diag(list(self.noise.values())))


class PluginSensor(Noisy):
    type: Literal["python"]
    name: Name
    params: Params = Field(default_factory=dict)

    @property
    def param_names(self) -> tuple[str, ...]:
        return tuple(plugins.find(self.name, plugins.PythonSensor).params)

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        plugin = plugins.find(self.name, plugins.PythonSensor)
        if geodetic:
            raise Invalid(f"type: got 'python' {NO_FIXED_ORIGIN}")
        numbers = {
            "params": plugin_params(plugin.params, self.params),
            "bare": np.full((plugin.size, 1), np.nan),
        }
        model = CustomSensor(plugin, plugin.size, (*plugin.angles,), True, self.period)
        return self.finish(model, numbers)


SensorSpec = Annotated[
    DirectSensor | SpeedCourseSensor | PolarSensor | LinearSensor | ExpressionSensor | PluginSensor,
    Field(discriminator="type"),
]
