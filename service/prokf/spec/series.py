"""The `series` motion: values with no noise to state."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from prokf.errors import Invalid
from prokf.filters import auto
from prokf.filters.methods import Method
from prokf.filters.series import method
from prokf.filters.series.cycles import FEWEST_SAMPLES, Harmonics
from prokf.filters.series.state import Settings
from prokf.models.series import Series
from prokf.spec.answers import WHOLE_ALARM
from prokf.spec.base import Strict
from prokf.spec.motion import BuiltMotion, BuiltSensor, MotionPart, vector_names

DAY = 86400.0
WEEK, YEAR = 7 * DAY, 365.25 * DAY
MOST_AXES = 100
MOST_HARMONICS = 32
MOST_NUMBERS = 60_000
"""In the state of all axes, which a stored entry must hold."""
NEVER = 1e100


class Cycle(Strict):
    period: Annotated[float, Field(ge=1e-9, description="Seconds.")]
    harmonics: Annotated[int, Field(ge=1, le=MOST_HARMONICS)] = Field(
        1, description="1 is a sine wave; more give it a shape."
    )


DAILY = [Cycle(period=DAY, harmonics=8)]
CALENDAR = [Cycle(period=WEEK, harmonics=3), Cycle(period=YEAR, harmonics=5)]
"""In place of `DAILY`, for readings too far apart to show a day."""


def most_harmonics(axes: int) -> int:
    """How many harmonics so many values may have in all."""
    # A value's state is a triangle over its 4 + 2 h states, three vectors and 250 more numbers.
    sizes = [(h + 2) * (2 * h + 11) + 250 + axes / 2 for h in range(MOST_HARMONICS + 1)]
    return sum(axes * size <= MOST_NUMBERS for size in sizes) - 1


class SeriesMotion(MotionPart):
    type: Literal["series"]
    axes: Annotated[int, Field(ge=1, le=MOST_AXES)] = Field(
        1, description="How many values. Each is filtered on its own."
    )
    cycles: Annotated[list[Cycle], Field(max_length=MOST_HARMONICS)] = Field(
        default_factory=DAILY.copy, description="What repeats. By default a day, in 8 harmonics."
    )

    noise_keys = ()
    usual_alarm = WHOLE_ALARM

    def build(self, geodetic: bool) -> BuiltMotion:
        count, most = sum(cycle.harmonics for cycle in self.cycles), most_harmonics(self.axes)
        if count > most:
            raise Invalid(
                f"cycles: got {count} harmonics in all, the limit for {self.axes} axes is {most}"
            )
        return BuiltMotion(Series(self.axes), {}, vector_names(self.axes, 1))

    def default_sensors(self, geodetic: bool) -> dict[str, Any] | None:
        return {"position": {"type": "position"}}

    def check_sensors(self, sensors: Mapping[str, Any]) -> None:
        for name, sensor in sensors.items():
            if sensor.type != "position":
                raise Invalid(
                    f"sensors.{name}.type: got {sensor.type!r}, expected position, "
                    "as series reads the values themselves"
                )
            for key in ("R", "drift", "calibrate"):
                if getattr(sensor, key):
                    raise Invalid(f"sensors.{name}.{key}: series takes only a std, or learns it")

    def auto_method(
        self, design: auto.Design, sensors: Sequence[BuiltSensor], geodetic: bool
    ) -> Method:
        is_daily = self.cycles == DAILY
        sparse, sparse_from = (CALENDAR, DAY / FEWEST_SAMPLES) if is_daily else (self.cycles, NEVER)
        settings = Settings(_harmonics(self.cycles), _harmonics(sparse), sparse_from)
        return Method(method.build, {"settings": settings})


def _harmonics(cycles: Sequence[Cycle]) -> Harmonics:
    pairs = [(cycle.period, order + 1) for cycle in cycles for order in range(cycle.harmonics)]
    return Harmonics(*np.reshape(pairs, (-1, 2)).astype(float).T)
