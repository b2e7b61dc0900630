"""Recordings with ground truth, through the same steps as the service runs."""

import json
from typing import NamedTuple

import numpy as np
from pyproj import Geod

from prokf.fitting import fit_request
from prokf.kernels.loop import compile_step
from prokf.limits import Limits
from prokf.tracks.offline.recording import kernel_for
from prokf.tracks.offline.session import LocalSession

TUNED_ON = ("phone_opensky1", "spp_nagoya", "spp_nagoya_velocity", "uwb_los", "uwb_maze1")
HELD_OUT = ("phone_downtown1", "phone_elevated1", "uwbfix_los", "plaza1")
SKIPPED = 10
ELLIPSE = 5.991
LIST_LENGTH = 1000


class Score(NamedTuple):
    rmse: float
    coverage: float
    radius: float
    """The median, of a circle with the 95% ellipse's area."""

    def __str__(self):
        return f"{self.rmse:.3g}, {self.coverage:.0%}"


class Recording:
    def __init__(self, data, name):
        document = json.loads((data / "truth" / f"{name}.json").read_text())
        self.spec, self.observations = document["spec"], document["observations"]
        self.truth = np.array([row[1:] if row else [None] * 2 for row in document["truth"]], float)
        self.truth[:SKIPPED] = np.nan
        self.is_geodetic = self.spec.get("frame") == "wgs84"

    def with_sensors(self, only=None, **more):
        """The spec with keys added to every sensor, or `only` to one."""
        sensors = self.spec["sensors"].items()
        changed = {name: part | more if only in (None, name) else part for name, part in sensors}
        return self.spec | {"sensors": changed}

    def _score(self, places, covs):
        truth = self.truth[-len(places) :]  # a history may have been cut to its limit
        known = np.isfinite(truth + places).all(1)
        truth, places, covs = truth[known], places[known], covs[known]
        errors = truth - places
        if self.is_geodetic:
            azimuth, _, metres = Geod(ellps="WGS84").inv(*places.T[::-1], *truth.T[::-1])
            errors = (metres * [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]).T
        distances = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covs), errors)
        radius = np.median(np.sqrt(ELLIPSE * np.sqrt(np.linalg.det(covs))))
        return Score(np.sqrt((errors**2).sum(1).mean()), np.mean(distances <= ELLIPSE), radius)

    def _score_estimates(self, estimates):
        places = [
            [e["geo"]["lat"], e["geo"]["lon"]] if self.is_geodetic else e["mean"][:2]
            for e in estimates
        ]
        places = np.where([[e.get("started", True)] for e in estimates], places, np.nan)
        return self._score(places, np.array([e["cov"] for e in estimates])[:, :2, :2])

    def raw(self):
        """Of the position fixes with their stated std, or None if there are none."""
        name, sensor = next(iter(self.spec["sensors"].items()))
        if sensor["type"] != "position":
            return None
        fixes = [o["y"] if o.get("sensor", name) == name else [None] * 2 for o in self.observations]
        covs = np.broadcast_to(sensor["std"] ** 2 * np.eye(2), (len(fixes), 2, 2))
        return self._score(np.array(fixes, float), covs)

    def run(self, method, spec=None, smooth=False, **changes):
        spec = (spec or self.spec) | {"method": method} | changes
        count = len(self.observations)
        track, estimates = LocalSession(spec | {"history": count * smooth}), []
        for first in range(0, count, LIST_LENGTH):
            estimates += track.change("observations", self.observations[first:][:LIST_LENGTH])
        return self._score_estimates(track.history(smooth=True)[-count:] if smooth else estimates)

    def fitted(self, method):
        body = {"spec": self.spec | {"method": method}, "observations": self.observations}
        fit = fit_request(body, Limits())
        return fit.run(kernel_for(compile_step, fit.shape)).spec

    def best_kalman(self):
        """With the process noise that hindsight shows to give the least error."""
        motion = self.spec["motion"]
        noises = motion["noise"] * np.logspace(-4, 3, 8)
        return min(self.run("kf", motion=motion | {"noise": noise}) for noise in noises.tolist())
