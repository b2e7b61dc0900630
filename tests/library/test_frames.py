import csv
import gc
import io
import re
import runpy
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from filterpy.kalman import KalmanFilter
from matplotlib import pyplot

import prokf
from prokf.cli.main import main
from prokf.library import calls
from tests.tables.support import SAMPLES

GIVEN = {"noise": 0.01, "std": 5}
FILE = SAMPLES / "row-id.csv"
ESTIMATES = ["lat", "lon", "speed", "course", "east_std", "north_std", "surprising"]
LEVELS = np.random.default_rng(0).normal(size=40).cumsum()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "load",
    [
        pd.read_csv,
        lambda path: pd.read_csv(path, parse_dates=["timestamp"], dtype={"vehicle_id": "category"}),
        lambda path: pd.read_csv(path, dtype_backend="pyarrow"),
        lambda path: pd.read_csv(path).convert_dtypes().set_index(["vehicle_id", "timestamp"]),
        lambda path: pd.read_csv(path).to_records(index=False).view(np.ndarray),
        lambda path: pl.read_csv(path, try_parse_dates=True),
        lambda path: pa.table(pl.read_csv(path)),
        prokf.read,
    ],
)
def test_each_kind_gets_the_commands_numbers(load, capsys):
    main(["filter", str(FILE)])
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    result = prokf.filter(data := load(FILE))
    assert type(result) is type(data)
    for name in ESTIMATES:
        expected = [float(row[name]) for row in rows]
        assert np.asarray(result[name], float) == pytest.approx(expected, rel=1e-10)
    assert prokf.choices(result).tracks == 2


def test_a_frame_keeps_its_index_and_columns_and_is_not_touched():
    frame = pd.read_csv(SAMPLES / "other-columns.csv").sample(frac=1, random_state=0)
    frame.index, frame["things"], frame[7] = [5] * 20, [{"a": 1}, "b"] * 10, 0
    before = frame.copy()
    result = prokf.filter(frame, **GIVEN)
    pd.testing.assert_frame_equal(frame, before)
    kept = result.drop(columns=ESTIMATES).rename(columns={"lat_input": "lat", "lon_input": "lon"})
    pd.testing.assert_frame_equal(kept, before)
    assert np.abs(result["lat"].to_numpy() - frame["lat"].to_numpy()).max() < 2e-4


def test_an_array_agrees_with_filterpy():
    reference, times = KalmanFilter(1, 1), np.arange(40.0) ** 1.5
    reference.x[:], reference.P[:], reference.H[:], reference.R[:] = LEVELS[0], 4, 1, 4
    expected = [LEVELS[0]]
    for gap, level in zip(np.diff(times), LEVELS[1:], strict=True):
        reference.predict(Q=0.5 * gap)
        reference.update(level)
        expected.append(reference.x.item())
    result = prokf.filter(LEVELS, time=times, method="kf", noise=0.5, std=2)
    assert result.dtype.names == ("value", "value_std", "surprising")
    assert result["value"] == pytest.approx(expected, abs=1e-4)
    both = prokf.filter(np.column_stack([LEVELS, times]), time=1, method="kf", noise=0.5, std=2)
    assert both["column_1"].tolist() == result["value"].tolist()


def test_a_rising_column_of_an_array_is_not_silently_the_time():
    points = np.column_stack([np.arange(40) + 0.1 * np.sin(LEVELS * 99), LEVELS])
    points[:, 0] += np.arange(40) % 2 / 2
    with pytest.warns(prokf.Doubt, match="time='none'"):
        prokf.filter(points, method="kf", noise=1, std=1)
    spec = {
        "method": "kf",
        "motion": {"type": "constant_velocity", "axes": 2, "noise": 1},
        "sensors": {"camera": {"type": "position", "std": np.full(2, 1e-3)}},
    }
    assert prokf.filter(points, spec)["column_1"] == pytest.approx(points[:, 0], abs=1e-3)


def test_tracks_in_threads_get_what_they_get_alone():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"id": np.arange(12_000) % 6, "v": rng.normal(size=12_000)})
    together = prokf.filter(frame, method="kf", **GIVEN)
    for key, part in frame.partition_by("id", as_dict=True).items():
        assert prokf.filter(part, method="kf", **GIVEN).equals(together.filter(id=key[0]))


def test_a_std_for_each_row():
    stds = 1.0 + np.arange(40) % 3
    frame, weights = pd.DataFrame({"v": LEVELS, "s": stds}), stds**-2
    for result in (
        prokf.filter(frame, method="kf", noise=0, std="s"),
        prokf.filter(frame["v"], method="kf", noise=0, std=stds),
    ):
        expected = np.average(LEVELS, weights=weights), weights.sum() ** -0.5
        assert tuple(result[["v", "v_std"]].iloc[-1]) == pytest.approx(expected, rel=1e-4)


def test_missing_values_and_an_index_of_times():
    index = pd.date_range("2024-03-31", periods=40, freq="h", tz="Europe/Zurich")
    series = pd.Series(LEVELS, index.where(np.arange(40) != 9), dtype="Float64", name="level")
    series.iloc[[0, 5]] = pd.NA
    result = prokf.filter(series, method="kf", noise=1e-4, std=1)
    assert np.flatnonzero(result["level"].isna()).tolist() == [0, 9]
    variances = result["level_std"].to_numpy() ** 2
    assert variances[5] - variances[4] == pytest.approx(0.36)
    lazy = pl.LazyFrame({"level": [None, 1.0, 2.0]})
    assert prokf.filter(lazy, method="kf", **GIVEN).collect()["level"].null_count() == 1


def test_a_path_gives_a_typed_table():
    first = prokf.filter(SAMPLES / "other-columns.csv", **GIVEN).to_pylist()[0]
    assert list(first) == ["time", *ESTIMATES, "altitude", "battery", "note"]
    assert (first["time"], first["battery"]) == (datetime(2024, 5, 14, 9, 30, tzinfo=UTC), 98)


def test_choices_and_a_fit_can_be_used_again():
    result = prokf.filter(FILE)
    chosen = prokf.choices(result)
    assert (chosen.time, chosen.id, chosen.lat) == (["timestamp"], ["vehicle_id"], "latitude")
    assert "by 'vehicle_id' (id=)" in str(chosen)
    assert chosen.spec["motion"]["type"] == "moving"
    assert prokf.filter(FILE, chosen.spec) == result
    assert prokf.filter(FILE, prokf.fit(FILE)) == prokf.filter(FILE, motion="constant_velocity")
    key = id(result)
    del result
    gc.collect()
    assert key not in calls._behind


def test_doubts_are_warnings_and_refusals_name_keywords():
    frame = pd.read_csv(FILE)
    with pytest.warns(prokf.Doubt, match="check id=") as caught:
        prokf.filter(frame, id="none", **GIVEN)
    assert caught[0].filename == __file__
    for data, options, message in [
        (frame, {"time": "when"}, "^time: got 'when'"),
        (frame, {"time": [1, 2.5]}, "^time: got '2.5'"),
        (frame, {"time": np.arange(3)}, "got 3 values, expected 20"),
        (frame, {"std": -1, "noise": 1}, "std"),
        (frame[:0], {}, "no rows"),
        (pd.DataFrame({"v": [1, "two", 3]}), {}, "^row 1, column 'v'"),
        (SAMPLES / "year-first.csv", {}, "date_order='ymd'"),
        (object(), {}, "expected a data frame"),
        (np.zeros((2, 2, 2)), {}, "shape"),
    ]:
        with pytest.raises(prokf.Refusal, match=message):
            prokf.filter(data, **options)
    with pytest.raises(TypeError, match="'smoth'"):
        prokf.filter(frame, smoth=True)


def test_a_long_thin_track_fills_its_map():
    frame = pl.DataFrame({"t": np.arange(40), "lat": 47 + 1e-4 * np.arange(40), "lon": 8.2})
    figure = prokf.plot(prokf.filter(frame, **GIVEN))
    figure.canvas.draw()
    box = next(axes for axes in figure.axes if axes.get_xlabel() == "longitude").get_position()
    assert min(box.width, box.height) > 0.35


@pytest.mark.parametrize(
    ("spell", "zone"),
    [(lambda times: times, "Asia/Tokyo"), (lambda times: times.map(str), "UTC+09:00")],
)
def test_a_plot_marks_what_is_off_its_scale_and_keeps_the_zone(spell, zone):
    times = pd.date_range("2024-05-14 09:00", periods=40, freq="5min", tz="Asia/Tokyo")
    frame = pd.DataFrame({"time": spell(times), "v": np.where(np.arange(40) == 9, 1e3, LEVELS)})
    figure = prokf.plot(prokf.filter(frame, noise=0.01, std=1))
    figure.canvas.draw()
    (axes,) = figure.axes
    (mark,) = (line for line in axes.lines if line.get_label() == "off scale")
    assert mark.get_ydata().tolist() == [axes.get_ylim()[1]]
    assert axes.get_xlabel() == f"time ({zone})"
    assert "10:00" in [label.get_text() for label in axes.get_xticklabels()]


def test_a_plot_of_nine_minutes_has_several_times_on_its_axis():
    times = pd.date_range("2024-05-14 06:15:50", periods=52, freq="10s")
    result = prokf.filter(pd.DataFrame({"v": np.sin(np.arange(52))}, times), noise=1, std=1)
    assert len(prokf.plot(result).axes[0].get_xticks()) >= 3


def test_a_part_of_a_result_can_be_plotted():
    result = prokf.filter(pd.read_csv(FILE), **GIVEN)
    part = result[result["vehicle_id"] == 52]
    for figure in (prokf.plot(part), prokf.plot(result, track=52)):
        drawn = {line.get_label(): line.get_ydata().tolist() for line in figure.axes[0].lines}
        assert drawn["estimate"] == part["lat"].tolist()
        assert drawn["readings"] == part["latitude"].tolist()


def test_nothing_heavy_is_imported_until_it_is_needed():
    code = f"""
import sys
class Absent:
    def find_spec(name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import prokf
assert not {{"jax", "numpy", "pyarrow"}} & set(sys.modules)
assert len(prokf.read({str(FILE)!r})) == 20 and "jax" not in sys.modules
assert len(prokf.filter([1.0, 2.0], method="kf", noise=1, std=1)) == 2
assert not {{"redis", "fastapi", "matplotlib"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "frame_to_plot.py"))
    raw, filtered, smoothed = map(float, re.findall(r"error (\S+) m", capsys.readouterr().out))
    assert smoothed < filtered < 0.8 * raw
    assert (tmp_path / "vans.png").stat().st_size > 10_000
