"""The `moving` motion: a position and a velocity, with no noise to state."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from prokf.errors import Invalid
from prokf.filters import Filter, auto, ladder
from prokf.filters.methods import Method
from prokf.models import frames
from prokf.models.motion import DampedVelocity
from prokf.models.sensors import Polar
from prokf.spec.answers import Alarm
from prokf.spec.motion import BuiltMotion, BuiltSensor, MaxSpeed, MotionPart, vector_names

USUAL_STD = 10.0
"""Metres, for a receiver that says nothing of itself."""


class MovingMotion(MotionPart):
    type: Literal["moving"]
    axes: Annotated[int, Field(ge=1, le=3)] = 2
    max_speed: MaxSpeed = None

    noise_keys, usual_alarm = (), Alarm()

    def build(self, geodetic: bool) -> BuiltMotion:
        """Its noise is 1, so that the bank's `noise_scale` is the noise that it finds."""
        numbers = {"noise": np.eye(self.axes), "rate": np.zeros(())}
        return BuiltMotion(DampedVelocity(self.axes), numbers, vector_names(self.axes, 2))

    def default_sensors(self, geodetic: bool) -> dict[str, Any] | None:
        if not geodetic:
            raise Invalid(
                "sensors: this key is required, with a std, since on a plane the units are not "
                'known. For latitudes and longitudes, give "frame": "wgs84"'
            )
        return {"position": {"type": "position", "std": USUAL_STD}}

    def auto_method(
        self, design: auto.Design, sensors: Sequence[BuiltSensor], geodetic: bool
    ) -> Method:
        lengths = [s for s in sensors if frames.reads_place(s.model) or isinstance(s.model, Polar)]
        std = np.sqrt(min(sensor.noise[0, 0] for sensor in lengths or sensors))
        scale = ladder.Scale(std, length=1.0 if geodetic else std)
        return Method(_builder(design._replace(scales=ladder.SCALES)), scale._asdict())


@cache
def _builder(design: auto.Design) -> Callable[..., Filter]:
    """One object for equal designs, so that their shapes are equal."""
    return partial(ladder.build, design)
