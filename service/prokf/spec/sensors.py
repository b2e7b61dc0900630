"""The `sensors` part of a spec. A message from `build` starts with the field at fault."""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from prokf.errors import Invalid
from prokf.limits import LARGEST_STATE
from prokf.models import plugins, sensors
from prokf.models.base import Numbers, Sensor
from prokf.models.custom import CustomSensor
from prokf.models.formula import Formulas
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
from prokf.spec.motion import BuiltMotion, Params, Variances, make_parser, plugin_params

MOST_IGNORED = 16
POLAR_SIZES = {"range": 1, "range_bearing": 2, "radar": 3}
NO_FIXED_ORIGIN = "under wgs84, where only position, range and bearing sensors can read a place"


class BuiltSensor(NamedTuple):
    model: Sensor
    numbers: Numbers
    noise: np.ndarray


class Noisy(Strict):
    std: NumberOrList | None = None
    R: Covariance | None = None
    min: NumberOrList | None = Field(None, description="A component below this is missing.")
    max: NumberOrList | None = Field(None, description="A component above this is missing.")
    ignore: Annotated[list[NumberOrList], Field(max_length=MOST_IGNORED)] | None = Field(
        None, description="Readings that mean no reading, such as [[0, 0]]."
    )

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
        return BuiltSensor(model, numbers, sensor_noise(self.std, self.R, model.size))


class DirectSensor(Noisy):
    type: Literal["position", "velocity"]

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        layout, block = motion.model.layout, int(self.type == "velocity")
        if block >= layout.blocks:
            raise Invalid("type: got 'velocity', expected one that fits a state with no velocity")
        return self.finish(sensors.Direct(layout, block), {})


class PolarSensor(Noisy):
    type: Literal["range", "range_bearing", "radar"]
    at: Vector | None = None

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        layout, size = motion.model.layout, POLAR_SIZES[self.type]
        if not min(size, 2) <= layout.axes <= 3 or (size == 3 and layout.blocks < 2):
            needs = f"{min(size, 2)} to 3 axes" + " with velocities" * (size == 3)
            raise Invalid(
                f"type: got {self.type!r}, which needs {needs}, but the motion has "
                f"{layout.axes} axes and {layout.size} states (see motion.axes)"
            )
        if geodetic and self.at is None:
            raise Invalid("at: this key is required under wgs84, as [lat, lon]")
        site = vector(self.at or 0.0, layout.axes, "at")
        if geodetic:
            check_place(site, "at")
        return self.finish(sensors.Polar(layout, size), {"at": site, "facing": 0.0})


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
        parser = make_parser(fields, self.params)
        trees = tuple(parser.parse(text, f"outputs[{k}]") for k, text in enumerate(self.outputs))
        if geodetic and parser.used & set(states[:2]):
            raise Invalid(f"outputs: expected neither x nor y {NO_FIXED_ORIGIN}")
        bare = np.full((size, len(states)), np.nan)
        for row, tree in zip(bare, trees, strict=True):
            if tree[:2] == ("input", "x") and not self.noise:
                row[:] = np.arange(len(states)) == tree[2]
        model = CustomSensor(Formulas(trees), size, tuple(self.angles), additive=not self.noise)
        numbers = {"params": np.array(parser.values), "bare": bare}
        if not self.noise:
            return self.finish(model, numbers)
        if self.std is not None or self.R is not None:
            raise Invalid("noise: expected either noise terms or std or R, not both")
        if len(parser.used & self.noise.keys()) < size or min(self.noise.values()) <= 0:
            raise Invalid(f"noise: expected the outputs to use {size} or more positive terms")
        return BuiltSensor(model, numbers, np.diag(list(self.noise.values())))


class PluginSensor(Noisy):
    type: Literal["python"]
    name: Name
    params: Params = Field(default_factory=dict)

    def build(self, motion: BuiltMotion, geodetic: bool) -> BuiltSensor:
        plugin = plugins.find(self.name, plugins.PythonSensor)
        if geodetic:
            raise Invalid(f"type: got 'python' {NO_FIXED_ORIGIN}")
        numbers = {
            "params": plugin_params(plugin.params, self.params),
            "bare": np.full((plugin.size, 1), np.nan),
        }
        return self.finish(CustomSensor(plugin, plugin.size, (*plugin.angles,), True), numbers)


SensorSpec = Annotated[
    DirectSensor | PolarSensor | LinearSensor | ExpressionSensor | PluginSensor,
    Field(discriminator="type"),
]
