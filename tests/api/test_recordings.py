"""Outside references and real recordings, through a running server."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import pytest
from pyproj import Geod

from tests.specs import ship

MOORED, BAD_LINE = "245188000", 8209


def ais_reports(data):
    with (data / "solent_ais.csv").open() as file:
        return [
            {"session": mmsi, "t": datetime.fromisoformat(t), "y": [float(lat), float(lon)]}
            for t, mmsi, lat, lon, *_ in list(csv.reader(file))[1:]
        ]


@pytest.mark.parametrize(("method", "least", "most"), [("pro", 0, 25), ("kf", 1e6, 1e7)])
def test_the_solent(client, data, name, method, least, most):
    reports = [r | {"session": f"{name}-{r['session']}"} for r in ais_reports(data)]
    followed = client.session(f"{name}-{MOORED}", ship(method))
    count = sum(report["session"] == followed.id for report in reports)
    with followed.stream() as stream, ThreadPoolExecutor() as pool:
        heard = pool.submit(lambda: [stream.receive(timeout=60) for _ in range(count)])
        estimates = [
            estimate
            for first in range(0, len(reports), 500)
            for estimate in client.observe_fleet(reports[first : first + 500], spec=ship(method))
        ]
        assert heard.result() == [e for e in estimates if e.session == followed.id]
    assert len(estimates) == 18_623
    assert all(estimate.status == "applied" and estimate.converged for estimate in estimates)
    after = estimates[BAD_LINE - 2]
    before = heard.result()[after.seq - 2]
    assert after.surprising
    moved = Geod(ellps="WGS84").inv(before.geo.lon, before.geo.lat, after.geo.lon, after.geo.lat)[2]
    assert least < moved < most


def test_pykalmans_robot(client, data):
    robot = {
        key: np.array(value) for key, value in json.loads((data / "robot.json").read_text()).items()
    }
    session = client.session(
        method="kf",
        motion={"type": "linear", "F": robot["A"], "Q": robot["Q"], "B": np.eye(5)},
        sensors={"eye": {"type": "linear", "H": robot["C"], "R": robot["R"]}},
        initial={"mean": robot["xfilt"][0], "cov": robot["Vfilt"][0]},
        history=500,
    )
    steps = zip(robot["y"] - robot["d"], robot["b"], strict=True)
    session.observe_many({"y": y, "u": u} for y, u in steps)
    for smooth, kind in ((False, "filt"), (True, "smooth")):
        track = session.history(after=-1, smooth=smooth)
        np.testing.assert_allclose([e.mean for e in track], robot[f"x{kind}"], atol=1e-7, rtol=0)
        np.testing.assert_allclose([e.cov for e in track], robot[f"V{kind}"], atol=1e-7, rtol=0)


def radar_and_lidar_error(client, data, method, noise):
    observations, truth = [], []
    for line in (data / "radar_lidar.txt").read_text().splitlines():
        kind, *fields = line.split()
        size = 2 if kind == "L" else 3
        numbers = list(map(float, fields))
        observations.append({"sensor": kind, "y": numbers[:size], "t": numbers[size] / 1e6})
        truth.append(numbers[size + 1 : size + 5])
    session = client.session(
        method=method,
        motion={"type": "constant_velocity", "axes": 2, "noise": noise},
        sensors={
            "L": {"type": "position", "std": 0.15},
            "R": {"type": "radar", "std": [0.3, 0.03, 0.3]},
        },
    )
    estimates = session.observe_many(observations)
    assert all(estimate.converged for estimate in estimates)
    return np.sqrt(np.mean((np.array([e.mean for e in estimates]) - truth) ** 2, axis=0))


@pytest.mark.parametrize("method", ["ekf", "pro"])
def test_radar_and_lidar_meet_the_pass_mark(client, data, method):
    error = radar_and_lidar_error(client, data, method, 1)
    assert (error <= [0.11, 0.11, 0.52, 0.52]).all(), error


def test_pro_survives_process_noise_far_too_small(client, data):
    assert np.hypot(*radar_and_lidar_error(client, data, "pro", 1e-4)[:2]) < 0.4
    assert np.hypot(*radar_and_lidar_error(client, data, "ekf", 1e-4)[:2]) > 4
