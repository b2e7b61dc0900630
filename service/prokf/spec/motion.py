"""The `motion` part of a spec. A message from `build` starts with the field at fault."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from prokf.errors import Invalid
from prokf.filters import auto
from prokf.filters.methods import Method, bank
from prokf.limits import LARGEST_STATE
from prokf.models import motion, plugins
from prokf.models.base import MotionModel, Numbers, Sensor
from prokf.models.custom import CustomMotion
from prokf.models.formula import Formulas, Parser
from prokf.models.layout import Layout
from prokf.spec.answers import Alarm, Jumps
from prokf.spec.base import (
    Covariance,
    Matrix,
    Name,
    NumberOrList,
    Size,
    Strict,
    covariance,
    matrix,
    vector,
)
from prokf.spec.inputs import Bound, Tables

Names = Annotated[list[Name], Field(max_length=LARGEST_STATE)]
Params = Annotated[dict[Name, float], Field(max_length=LARGEST_STATE)]
Variances = Annotated[dict[Name, Annotated[float, Field(ge=0)]], Field(max_length=LARGEST_STATE)]
FormulaByState = Annotated[dict[Name, str], Field(max_length=LARGEST_STATE)]
Axes = Annotated[
    Size | None,
    Field(description="Says that the state starts with this many positions, then velocities."),
]

MaxSpeed = Annotated[
    Annotated[float, Field(gt=0)] | None, Field(description="No real jump is faster.")
]

BLOCKS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}


class BuiltMotion(NamedTuple):
    model: MotionModel
    numbers: Numbers
    state_names: tuple[str, ...]


class BuiltSensor(NamedTuple):
    model: Sensor
    numbers: Numbers
    noise: np.ndarray


class MotionPart(Strict):
    """What every `motion` declares. A new one subclasses this, and joins `session.MotionSpec`."""

    noise_keys: ClassVar[tuple[str, ...]] = ("noise", "Q")
    """Those that state its process noise. With none it tunes itself, and runs only as `auto`."""

    usual_alarm: ClassVar[Alarm | None] = None
    """That of a spec which leaves `alarm` out."""

    jumps: Jumps | None = Field(None, description="Report changes of level as events.")
    min: Bound | None = None
    max: Bound | None = None

    def build(self, geodetic: bool) -> BuiltMotion:
        raise NotImplementedError

    @property
    def speed_limit(self) -> float | None:
        """Its `max_speed`, if it has that key."""
        return self.__dict__.get("max_speed")

    def default_sensors(self, geodetic: bool) -> dict[str, Any] | None:
        """The `sensors` of a spec that leaves them out, as a user would write them."""
        return None

    def check_sensors(self, sensors: Mapping[str, Any]) -> None:
        """Refuses those that it cannot take."""

    def auto_method(
        self, design: auto.Design, sensors: Sequence[BuiltSensor], geodetic: bool
    ) -> Method:
        """What `auto` runs, given the usual bank. Equal shapes must give equal `build`s."""
        return bank(design)


def _numbered(size: int) -> tuple[str, ...]:
    return tuple(f"x{index}" for index in range(size))


def vector_names(axes: int, blocks: int) -> tuple[str, ...]:
    positions = "xyz"[:axes] if axes <= 3 else _numbered(axes)
    return tuple(prefix + axis for prefix in ("", "v", "a")[:blocks] for axis in positions)


def _layout(size: int, axes: int | None, controls: int, timed: bool) -> Layout:
    if axes is not None and axes > size:
        raise Invalid(f"axes: got {axes}, expected at most the state's size, {size}")
    axes = axes or size
    return Layout(size, axes, min(2, size // axes), controls, timed)


def make_parser(
    fields: Mapping[str, tuple[str, Sequence[str]]], params: Params, tables: Tables | None
) -> Parser:
    """`fields` gives each spec field's group of inputs and the names that it defines."""
    taken = {"dt"}
    for field, (_, names) in fields.items():
        for name in names if field != "dt" else ():
            if name in taken or keyword.iskeyword(name):
                raise Invalid(f"{field}: got {name!r}, expected a name that is not in use")
            taken.add(name)
    parser = Parser(dict(fields.values()), list(params.values()))
    for name, points in (tables or {}).items():
        parser.add_table(name, points)
    return parser


def plugin_params(defaults: Mapping[str, float], given: Params) -> np.ndarray:
    if unknown := given.keys() - defaults.keys():
        raise Invalid(f"params: got {sorted(unknown)}, expected some of {list(defaults)}")
    return np.array(list({**defaults, **given}.values()), dtype=float)


class KinematicMotion(MotionPart):
    type: Literal["random_walk", "constant_velocity", "constant_acceleration"]
    axes: Annotated[int, Field(ge=1, le=LARGEST_STATE // 3)] | None = None
    noise: Covariance
    max_speed: MaxSpeed = None
    period: Annotated[float, Field(gt=0)] | None = Field(
        None, description="For random_walk: the state is an angle, reported in [0, period)."
    )
    time: Annotated[float, Field(gt=1e-50)] | None = Field(
        None, description="For constant_velocity: seconds in which the velocity falls to 1/e."
    )

    def build(self, geodetic: bool) -> BuiltMotion:
        blocks = BLOCKS[self.type]
        axes = self.axes = self.axes or (2 if geodetic or blocks > 1 else 1)
        numbers = {"noise": covariance(self.noise, axes, "noise")}
        if self.period:
            if geodetic or blocks > 1:
                raise Invalid("period: expected it only on random_walk in the local frame")
            numbers["period"] = np.array(self.period)
        model: MotionModel = motion.Kinematic(axes, blocks, periodic=bool(self.period))
        if self.time:
            if blocks != 2:
                raise Invalid("time: expected it only on constant_velocity")
            model, numbers["rate"] = motion.DampedVelocity(axes), np.array(1 / self.time)
        return BuiltMotion(model, numbers, vector_names(axes, blocks))


class TurnMotion(MotionPart):
    type: Literal["coordinated_turn"]
    axes: Literal[2] = 2
    noise: Covariance
    turn_noise: Annotated[float, Field(ge=0)] = 1e-3
    max_speed: MaxSpeed = None

    noise_keys = ("noise", "turn_noise")

    def build(self, geodetic: bool) -> BuiltMotion:
        numbers = {"noise": covariance(self.noise, 2, "noise"), "turn_noise": self.turn_noise}
        return BuiltMotion(motion.CoordinatedTurn(), numbers, (*vector_names(2, 2), "turn_rate"))


class LinearMotion(MotionPart):
    type: Literal["linear"]
    F: Matrix
    Q: Covariance
    B: Matrix | None = None
    axes: Axes = None

    def build(self, geodetic: bool) -> BuiltMotion:
        size, controls = len(self.F), len(self.B[0]) if self.B else 0
        numbers = {"F": matrix(self.F, size, size, "F"), "Q": covariance(self.Q, size, "Q")}
        if self.B:
            numbers["B"] = matrix(self.B, size, controls, "B")
        layout = _layout(size, self.axes, controls, timed=False)
        return BuiltMotion(motion.Linear(layout), numbers, _numbered(size))


class Lorenz96Motion(MotionPart):
    type: Literal["lorenz96"]
    dim: Annotated[int, Field(ge=4, le=LARGEST_STATE)]
    dt: Annotated[float, Field(gt=0)]
    forcing: NumberOrList = 8.0
    Q: Covariance

    def build(self, geodetic: bool) -> BuiltMotion:
        numbers = {
            "dt": self.dt,
            "forcing": vector(self.forcing, self.dim, "forcing"),
            "Q": covariance(self.Q, self.dim, "Q"),
        }
        return BuiltMotion(motion.Lorenz96(self.dim), numbers, _numbered(self.dim))


class ExpressionMotion(MotionPart):
    type: Literal["expression"]
    states: Annotated[Names, Field(min_length=1)]
    next: FormulaByState | None = None
    derivative: FormulaByState | None = None
    params: Params = Field(default_factory=dict)
    tables: Tables | None = None
    controls: Names = Field(default_factory=list)
    noise: Variances = Field(default_factory=dict)
    Q: Covariance = 0.0
    angles: Names = Field(default_factory=list)
    axes: Axes = None

    def build(self, geodetic: bool) -> BuiltMotion:
        if (self.next is None) == (self.derivative is None):
            raise Invalid("next: expected exactly one of next and derivative")
        is_derivative = self.derivative is not None
        field = "derivative" if is_derivative else "next"
        formulas = self.derivative or self.next or {}
        for key, names in ((field, formulas), ("angles", self.angles)):
            if unknown := set(names) - set(self.states):
                raise Invalid(f"{key}: got {min(unknown)!r}, expected a state: {self.states}")
        fields = {
            "states": ("x", self.states),
            "params": ("params", list(self.params)),
            "controls": ("u", self.controls),
            "noise": ("noise", list(self.noise)),
            "dt": ("dt", [] if is_derivative else ["dt"]),
        }
        parser = make_parser(fields, self.params, self.tables)
        trees = tuple(
            parser.parse(formulas.get(name, "0" if is_derivative else name), f"{field}.{name}")
            for name in self.states
        )
        size, timed = len(self.states), is_derivative or "dt" in parser.used
        angles = tuple(index for index, name in enumerate(self.states) if name in self.angles)
        layout = _layout(size, self.axes, len(self.controls), timed)._replace(angles=angles)
        numbers = {
            "params": np.array(parser.values),
            "noise": np.diag(np.array(list(self.noise.values()))),
            "Q": covariance(self.Q, size, "Q"),
        }
        model = CustomMotion(Formulas(trees), layout, is_derivative)
        return BuiltMotion(model, numbers, tuple(self.states))


class PluginMotion(MotionPart):
    type: Literal["python"]
    name: Name
    params: Params = Field(default_factory=dict)
    Q: Covariance
    axes: Axes = None

    def build(self, geodetic: bool) -> BuiltMotion:
        plugin = plugins.find(self.name, plugins.PythonMotion)
        size = len(plugin.states)
        layout = _layout(size, self.axes, plugin.controls, plugin.timed or plugin.derivative)
        numbers = {
            "params": plugin_params(plugin.params, self.params),
            "noise": np.zeros((0, 0)),
            "Q": covariance(self.Q, size, "Q"),
        }
        model = CustomMotion(plugin, layout._replace(angles=(*plugin.angles,)), plugin.derivative)
        return BuiltMotion(model, numbers, tuple(plugin.states))
