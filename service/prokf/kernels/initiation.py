"""Track initiation: a first estimate from readings alone, with no estimate to linearise at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.kernels.rows import square
from prokf.models import calibration, frames, multilateration
from prokf.models.base import Numbers
from prokf.models.geodesy import Chart
from prokf.models.layout import Layout, LinearReading
from prokf.models.sensors import Polar
from prokf.models.start import WIDE, wide_variances
from prokf.record import Reading
from prokf.spec.motion import BuiltMotion, BuiltSensor

PRIOR_WIDTH = 25.0
"""The factor on the variance that the readings gave, when it is used as their prior. It is wide so
that replaying them counts them about once."""
TRUSTED_SHARE = 0.25
"""The share of a range over which a prior may spread before the range's curvature matters."""
WANDERING_TIME = 100.0
"""A likely speed is what this many seconds of process noise would build up."""


class Initiation(NamedTuple):
    """A track's first estimate."""

    mean: np.ndarray
    cov: np.ndarray
    near: np.ndarray | None
    """Under wgs84, the latitude and longitude of the chart that `mean` is in."""
    is_prior: bool = False
    """Whether it is a prior to run the readings from, and not yet their result."""


class Initiator(NamedTuple):
    """Starts tracks for one model, on the host."""

    motion: BuiltMotion
    sensors: Sequence[BuiltSensor]
    errors: Numbers
    """The prior of those sensor errors, such as biases, that are estimated as states."""
    geodetic: bool

    @property
    def layout(self) -> Layout:
        return self.motion.model.layout

    def initiate(self, readings: Sequence[Reading]) -> Initiation | None:
        """Return the estimate that the readings give, or None if they are not yet enough."""
        ranges = [reading for reading in readings if self._is_range(reading)]
        initiation = self._from_one(self._last_with_whole_place(readings))
        if initiation is None and self._is_range(readings[-1]):
            initiation = self._from_ranges(ranges)
        if initiation is None:
            return None
        if len(readings) > 1 and self.layout.timed:
            return self._as_prior(initiation, readings[-1].t - readings[0].t, ranges)
        effects = self._error_effects(readings[-1]) if len(self.errors["mean"]) else None
        mean, cov = calibration.extended_start(
            initiation.mean, initiation.cov, self.errors, effects
        )
        return initiation._replace(mean=mean, cov=cov)

    def sample_reading(self, index: int) -> LinearReading | None:
        """Return a made-up whole reading of a sensor in linear form, or None if it has none.

        It shows which states one reading of that sensor can give.
        """
        sensor = self.sensors[index]
        reading = Reading(index, 0.0, np.ones(sensor.model.size), sensor.noise.ravel(), np.zeros(3))
        found = self._linearized(reading)
        return found[0] if found else None

    def can_initiate(self) -> bool:
        """Return whether these sensors can ever start a track without an `initial`."""
        if any(self.sample_reading(index) for index in range(len(self.sensors))):
            return True
        # With time, one sensor can gather ranges from the sites that its readings bring.
        sited = sum(isinstance(sensor.model, Polar) for sensor in self.sensors)
        return sited > (0 if self.layout.timed else self.layout.axes)

    def _last_with_whole_place(self, readings: Sequence[Reading]) -> Reading:
        """Return the last reading, with a missing latitude or longitude taken from earlier ones."""
        places = [r for r in readings if frames.reads_place(self.sensors[r.sensor].model)]
        if not (self.geodetic and places and places[-1] is readings[-1]):
            return readings[-1]
        y = places[-1].y.copy()
        for earlier in reversed(places):
            y[:2] = np.where(np.isnan(y[:2]), earlier.y[:2], y[:2])
        return replace(places[-1], y=y)

    def _is_range(self, reading: Reading) -> bool:
        is_sited = isinstance(self.sensors[reading.sensor].model, Polar)
        return is_sited and bool(np.isfinite([reading.y[0], *self._site(reading)]).all())

    def _site(self, reading: Reading) -> np.ndarray:
        own = self.sensors[reading.sensor].numbers["at"]
        return own if np.isnan(reading.at[0]) else reading.at

    def _linearized(
        self, reading: Reading, nudge: np.ndarray | float = 0.0
    ) -> tuple[LinearReading, np.ndarray | None] | None:
        """Return a reading in linear form and, under wgs84, its chart's place; None if it has none.

        `nudge` is added to the reading's values, for finite differences.
        """
        sensor, numbers, _ = self.sensors[reading.sensor]
        y = reading.y
        near = None
        if "H" in reading.own:
            numbers = {"H": np.reshape(reading.own["H"], (len(y), -1))}
        if isinstance(sensor, Polar):
            site = self._site(reading)
            near = site[:2]
            numbers = {"at": site * [0, 0, 1] if self.geodetic else site}
        elif self.geodetic:
            if not frames.reads_place(sensor) or np.isnan(y[:2]).any():
                return None
            near = y[:2]
            y = np.r_[0, 0, y[2:]]
        linear = sensor.first_reading(numbers, y + nudge, square(reading.noise))
        return None if linear is None else (linear, near)

    def _from_one(self, reading: Reading, nudge: np.ndarray | float = 0.0) -> Initiation | None:
        found = self._linearized(reading, nudge)
        if found is None:
            return None
        linear, near = found
        return Initiation(*self.motion.model.start(linear), near)

    def _error_effects(self, reading: Reading) -> np.ndarray | None:
        """Return how far each of the sensors' errors moves the mean that a reading gives."""
        numbers = self.sensors[reading.sensor].numbers
        size = len(reading.y)
        steps = 1e-3 * np.sqrt(np.resize(square(reading.noise).diagonal(), size))
        initiations = [self._from_one(reading, nudge) for nudge in (0.0, *np.diag(steps))]
        means = np.array([initiation.mean for initiation in initiations if initiation])
        if len(means) <= size:
            return None
        slopes = (means[1:] - means[0]).T / steps
        scaled = np.nan_to_num(reading.y)[:, None] * numbers.get("scales", 0)
        return slopes @ (numbers["adds"] + scaled)

    def _from_ranges(self, ranges: Sequence[Reading]) -> Initiation | None:
        """Multilaterate from the latest range to each site, since the thing may be moving."""
        latest = {tuple(self._site(reading)): reading for reading in ranges}
        sites = np.array(list(latest))
        axes = self.layout.axes
        near = None
        if self.geodetic:
            near = sites[0, :2].copy()
            sites[:, :2] = [Chart(near, np).offset_of(Chart(site[:2], np)) for site in sites]
        distances, variances = np.array([(r.y[0], r.noise[0]) for r in latest.values()]).T
        found = multilateration.locate(sites, distances, np.sqrt(variances), axes)
        if not found:
            return None
        mean = np.zeros(self.layout.size)
        cov = np.diag(self._likely_variances(variances.max()))
        mean[:axes], cov[:axes, :axes] = found
        return Initiation(mean, cov, near)

    def _likely_variances(self, variance: float) -> np.ndarray:
        """Return a start's wide variances, with the velocity's narrowed to a likely speed.

        A range is curved, so a velocity that could be anything would lead the update astray.
        """
        wide = wide_variances(self.layout, max(1.0, variance))
        axes = self.layout.axes
        if (noise := self.motion.model.velocity_noise(self.motion.numbers)) is not None:
            likely = WANDERING_TIME * (noise + variance)
            wide[axes : 2 * axes] = np.minimum(wide[axes : 2 * axes], likely)
        return wide

    def _as_prior(
        self, initiation: Initiation, span: float, ranges: Sequence[Reading]
    ) -> Initiation:
        """Widen an estimate into a prior for the time of the first reading, `span` earlier."""
        axes = self.layout.axes
        cov = initiation.cov.copy()
        travel = span**2 * (cov[axes, axes] if self.layout.blocks > 1 else WIDE[1])
        if ranges:
            travel = min(travel, (TRUSTED_SHARE * np.mean([r.y[0] for r in ranges])) ** 2)
        cov[:axes, :axes] = PRIOR_WIDTH * cov[:axes, :axes] + travel * np.eye(axes)
        mean, cov = calibration.extended_start(initiation.mean, cov, self.errors)
        return Initiation(mean, cov, initiation.near, is_prior=True)
