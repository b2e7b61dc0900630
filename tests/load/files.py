"""Time and memory of `prokf filter`, with no flags, as a file grows."""

import os
import subprocess
import sys
import time

import numpy as np

from tests.load.report import Report
from tests.servers import KERNEL_CACHE

SHIPS = 100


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


def filter_file(folder, count):
    """Seconds, and the peak of resident megabytes."""
    source, output = folder / "reports.csv", folder / "estimates.csv"
    write_reports(source, count)
    command = [sys.executable, "-m", "prokf", "filter", source, "-o", output]
    env, start = os.environ | {"PROKF_CACHE_DIR": str(KERNEL_CACHE)}, time.perf_counter()
    with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    assert status == 0
    with output.open() as lines:
        assert sum(1 for _ in lines) == count + 1
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run(folder, brief):
    report = Report("`prokf filter`", "Seconds", "Peak MB")
    few, many = (200, 2000) if brief else (100_000, 1_000_000)
    if not brief:
        filter_file(folder, 2000)  # so that neither run pays for a compile
    (short, _), (long, peak) = runs = [filter_file(folder, count) for count in (few, many)]
    for count, figures in zip((few, many), runs, strict=True):
        report.figure(f"{count:,} rows", *figures)
    report.target(f"{many:,} rows ÷ {few:,}, time", long / short, "≤", 10)
    report.target(f"{many:,} rows, peak", peak, "<", 1000, " MB")
    return report
