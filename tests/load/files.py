"""A million rows: `prokf filter`, and `prokf.filter` on a frame."""

import os
import subprocess
import sys
import time
from functools import partial
from unittest import mock

import numpy as np
import pyarrow.csv

import prokf
from prokf.kernels.loop import Kernel
from prokf.tables.inference import results
from prokf.tracks.offline import recording
from tests.load.kernels import plane_readings, with_filterpy
from tests.load.report import Report, Rounds
from tests.servers import KERNEL_CACHE

SHIPS = 100
METRES_PER_DEGREE = 111_200
SPEC = {
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.01},
    "sensors": {"gps": {"type": "position", "std": 4}},
}
# A child's peak counts what its parent held, so a small process starts the command.
LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stderr=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(bool(status))
"""


def write_reports(path, count):
    rng, start = np.random.default_rng(0), np.datetime64("2024-03-14T10:00:00")
    places = 50 + 0.1 * rng.normal(size=(SHIPS, 2))
    velocities = np.zeros((SHIPS, 2))
    with path.open("w") as file:
        file.write("time,mmsi,lat,lon\n")
        for second in range(count // SHIPS):
            velocities += 1e-6 * rng.normal(size=(SHIPS, 2))
            places += velocities
            fixes, when = places + 4e-5 * rng.normal(size=(SHIPS, 2)), start + second
            file.writelines(f"{when},{k},{a:.6f},{b:.6f}\n" for k, (a, b) in enumerate(fixes))
    return path


def filter_file(source, env):
    """Seconds, and the peak of resident megabytes."""
    output = source.with_name("estimates.csv")
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "prokf", "filter", source]
    env, start = env | {"PROKF_CACHE_DIR": str(KERNEL_CACHE)}, time.perf_counter()
    peak = subprocess.check_output([*command, "-o", output], env=env, cwd=source.parent)
    seconds = time.perf_counter() - start
    assert output.read_bytes().count(b"\n") == source.read_bytes().count(b"\n")
    return seconds, float(peak)


def timed(function):
    def measure():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return measure


def kernel_alone(spec, frame):
    """The time inside the compiled step on one thread, for as many rows as the frame has."""
    calls, kernel_for = [], recording.kernel_for

    class Timed(Kernel):
        def __init__(self, builder, shape):
            self.kernel, self.output = kernel_for(builder, shape), shape.output

        def run(self, rows, check_stop=None):
            start = time.perf_counter()
            outputs = self.kernel.run(rows, check_stop)
            calls.append((time.perf_counter() - start, len(outputs) // self.output.itemsize))
            return outputs

    def measure():
        calls.clear()
        with (
            mock.patch.object(recording, "kernel_for", Timed),
            mock.patch.object(results, "MOST_THREADS", 1),
        ):
            prokf.filter(frame, spec)
        seconds, rows = np.sum(calls, axis=0)
        return seconds / rows * len(frame)

    return measure


def run_command(report, source, small, brief):
    if not brief:
        filter_file(small, os.environ)  # so that no timed run pays for a compile
    rounds = Rounds(1, command=partial(filter_file, source, os.environ))
    seconds, peak = rounds.medians()["command"]
    report.figure("`prokf filter`, no flags", seconds, peak)
    report.target("`prokf filter`, peak", peak, "<", 1000, " MB")


def on_a_plane(places):
    """filterpy has no geodesy, so it is compared on the same fixes in metres."""
    x, y = (METRES_PER_DEGREE * (places[name].to_numpy() - 50) for name in ("lon", "lat"))
    return pyarrow.table({"time": places["time"], "mmsi": places["mmsi"], "x": 0.64 * x, "y": y})


def compare_library(report, source, brief):
    places, looped = pyarrow.csv.read_csv(source), plane_readings(200 if brief else 20_000)
    cases = {
        "`pro`, wgs84": (places, SPEC | {"method": "pro"}),
        "`kf`, wgs84": (places, SPEC | {"method": "kf"}),
        "`kf`, a plane": (on_a_plane(places), SPEC | {"method": "kf", "frame": "local"}),
    }
    measurements = {"filterpy": timed(partial(with_filterpy, looped))}
    for name, (frame, spec) in cases.items():
        prokf.filter(frame[:1000], spec)
        measurements[name] = timed(partial(prokf.filter, frame, spec))
        measurements[f"kernel, {name}"] = kernel_alone(spec, frame)
    rounds = Rounds(1 if brief else 3, **measurements)
    seconds, scale = rounds.medians(), len(places) / len(looped)
    for name in cases:
        report.figure(f"`prokf.filter` with a spec: {name}", seconds[name])
        report.figure(f"The kernel alone: {name}", seconds[f"kernel, {name}"])
    report.figure(
        f"A filterpy loop on a plane, from {len(looped):,} rows", seconds["filterpy"] * scale
    )
    overhead = rounds.ratio("`pro`, wgs84", "kernel, `pro`, wgs84")
    report.target("`prokf.filter` ÷ the kernel alone", overhead, "≤", 2)
    speed = rounds.ratio("filterpy", "`kf`, a plane") * scale
    report.target("`prokf.filter` with `kf` on a plane ÷ filterpy, rows/s", speed, "≥", 20)


def run(folder, brief):
    count = 2000 if brief else 1_000_000
    report = Report(f"{count:,} rows", "Seconds", "Peak MB")
    source, small = (
        write_reports(folder / "reports.csv", count),
        write_reports(folder / "few.csv", 2000),
    )
    run_command(report, source, small, brief)
    compare_library(report, source, brief)
    return report
