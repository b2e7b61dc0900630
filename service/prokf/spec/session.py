"""A whole spec."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, TypeAdapter

from prokf.errors import Invalid
from prokf.filters.methods import ALIASES, METHODS
from prokf.spec import motion, series
from prokf.spec.answers import AlarmSpec, Totals, Zones, completed_alarm
from prokf.spec.base import STRICT, Covariance, Strict, Time, Vector
from prokf.spec.moving import MovingMotion
from prokf.spec.sensors import SensorSpec

MAX_SENSORS = 32
TEN_YEARS = 10 * 366 * 86400

SensorName = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f]{1,48}$")]
Sensors = Annotated[dict[SensorName, SensorSpec], Field(min_length=1, max_length=MAX_SENSORS)]
MotionSpec = Annotated[
    motion.KinematicMotion
    | series.SeriesMotion
    | MovingMotion
    | motion.TurnMotion
    | motion.LinearMotion
    | motion.Lorenz96Motion
    | motion.ExpressionMotion
    | motion.PluginMotion,
    Field(discriminator="type"),
]

_SENSORS: TypeAdapter[Sensors] = TypeAdapter(Sensors)


def _from_bare_type(value: Any) -> Any:
    return {"type": value} if isinstance(value, str) else value


class MethodSpec(Strict):
    """A method with its parameters, such as {"type": "wolf_imq", "c": 4}."""

    model_config = STRICT | ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[float, Field(gt=0)]]

    type: str
    floor: bool | None = Field(
        None, description="For auto: false reports scatter alone, with no allowance for drift."
    )


class Initial(Strict):
    mean: Vector = Field(description="Under wgs84 it starts with latitude and longitude.")
    cov: Covariance
    t: Time | None = Field(None, description="By default, the time of the first reading.")


class Spec(Strict):
    method: Annotated[
        Annotated[str, Tag("<name>")] | Annotated[MethodSpec, Tag("<object>")],
        Discriminator(lambda value: "<name>" if isinstance(value, str) else "<object>"),
        Field(description=f"One of {', '.join(METHODS)}."),
    ] = "pro"
    frame: Literal["local", "wgs84"] = "local"
    motion: Annotated[
        MotionSpec, BeforeValidator(_from_bare_type, json_schema_input_type=MotionSpec | str)
    ]
    sensors: Sensors = Field(
        default_factory=dict, description="Required, unless the motion has a default."
    )
    initial: Initial | None = None
    reacquire: bool | None = Field(
        None,
        description="Keep a rival track while readings and estimate disagree. "
        "By default on for pro and auto where there is no initial.",
    )
    linearization: Literal["jacobian", "unscented"] | None = Field(
        None, description="How a nonlinear model is linearised. By default, by its Jacobian."
    )
    alarm: AlarmSpec | None = Field(
        None, description="Say when a reading is wrong. On by default for series and moving."
    )
    totals: Totals | None = Field(None, description="Running totals for estimates to carry.")
    zones: Zones | None = Field(None, description="By name: where to report being inside or out.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="Of a numeric t that is sent. Replies and dt stay in seconds."
    )
    history: Annotated[int, Field(ge=0, le=1_000_000, description="Steps to keep.")] = 256
    ttl: Annotated[float, Field(gt=0, le=TEN_YEARS)] | None = Field(
        None, description="Seconds without a change after which the session expires."
    )

    def completed(self) -> "Spec":
        """With the method, sensors and alarm that its motion gives to a spec that names none."""
        filled: dict[str, Any] = {}
        if not self.sensors:
            if (sensors := self.motion.default_sensors(self.frame == "wgs84")) is None:
                raise Invalid("sensors: this key is required")
            filled["sensors"] = _SENSORS.validate_python(sensors)
        self.motion.check_sensors(filled.get("sensors", self.sensors))
        if alarm := completed_alarm(self.alarm, self.motion.usual_alarm):
            filled["alarm"] = alarm
        if not self.motion.noise_keys:
            if "method" not in self.model_fields_set:
                filled["method"] = "auto"
            elif (name := self.resolve_method()[0]) != "auto":
                raise Invalid(
                    f"method: got {name!r}, expected auto, as {self.motion.type} states no noise"
                )
        return self.model_copy(update=filled) if filled else self

    @property
    def floor(self) -> bool | None:
        return None if isinstance(self.method, str) else self.method.floor

    def resolve_method(self) -> tuple[str, dict[str, Any]]:
        """The method's own name, and all of its parameters."""
        given = (
            {"type": self.method}
            if isinstance(self.method, str)
            else self.method.model_dump(exclude={"floor"})
        )
        name = given.pop("type")
        name = ALIASES.get(name, name)
        if name not in METHODS:
            known = ", ".join([*METHODS, *ALIASES])
            raise Invalid(f"method: got {name[:64]!r}, expected one of {known}")
        if self.floor is not None and name != "auto":
            raise Invalid(f"method.floor: unknown key; only auto has a floor, not {name}")
        defaults = METHODS[name].defaults
        if unknown := given.keys() - defaults.keys():
            takes = ", ".join(defaults) or "no parameters"
            raise Invalid(f"method.{min(unknown)[:64]}: unknown key; {name} takes {takes}")
        return name, {**defaults, **given}
