import numpy as np
import pytest

import prokf
from prokf.tables.inference.directions import unwound
from prokf.tables.notes import silent
from tests.tables.inference.test_columns import ROWS, sheet
from tests.tables.support import SAMPLES, read

TURNING = 300.0 + 3 * ROWS


def straightened(name, angles):
    return unwound(read(sheet({"t": ROWS, name: angles})), silent)[0].values[:, 0]


@pytest.mark.parametrize(
    ("name", "truth", "low", "period"),
    [
        ("WDIR (degT)", TURNING, 0, 360),
        ("yaw", TURNING - 180, -180, 360),
        ("heading", np.radians(TURNING), 0, 2 * np.pi),
        ("angle", 80.0 * ROWS, 0, 360),
    ],
)
def test_a_direction_runs_on(name, truth, low, period):
    assert straightened(name, (truth - low) % period + low) == pytest.approx(truth)


def test_a_wild_reading_adds_no_turn():
    angles = np.where(ROWS == 9, 147.5, TURNING % 360)
    assert np.delete(straightened("course", angles), 9).tolist() == np.delete(TURNING, 9).tolist()


@pytest.mark.parametrize(
    "name", ["power", "oven (deg C)", "yaw rate (deg/s)", "solar_rad", "phase 1 power"]
)
def test_other_values_do_not_wrap(name):
    assert straightened(name, TURNING % 360).tolist() == (TURNING % 360).tolist()


def test_a_northerly_wind():
    estimates = prokf.filter(SAMPLES / "wind-direction.csv")["wind_direction"].to_numpy()
    assert len(estimates) == 30
    assert ((estimates >= 0) & (estimates < 20) | (estimates > 340) & (estimates <= 360)).all()
