"""A step may not grow dearer unnoticed. `counts.py` says what is counted, and how to record it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.load.counts import BYTECODES, RECORDED

ALLOWED_GROWTH = 1.05
RECORDED_COUNTS = json.loads(RECORDED.read_text())


@pytest.fixture(scope="module")
def counts():
    """Counted in a process of its own, since a worker sets up logging and JAX for all of it."""
    command = [sys.executable, "-m", "tests.load.counts"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("measure", [BYTECODES, "Redis commands", "bytes sent to Redis"])
@pytest.mark.parametrize("case", RECORDED_COUNTS)
def test_the_work_of_a_reading_has_not_grown(counts, case, measure):
    if measure not in RECORDED_COUNTS[case]:
        pytest.skip(f"{measure} have not been recorded")
    assert 0 < counts[case][measure] < ALLOWED_GROWTH * RECORDED_COUNTS[case][measure]
