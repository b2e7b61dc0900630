"""Files and frames of values: each column on its own, and their future."""

import csv
import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import prokf
from prokf.cli.main import main
from prokf.errors import Invalid

SAMPLES = Path(__file__).parents[1] / "tables" / "samples"
TIMES = pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris")
VALUES = 20 + np.sin(np.arange(60) / 4) + 0.1 * np.random.default_rng(0).normal(size=60)
TWO = pd.DataFrame(
    {"device": pd.Categorical(["a", "b"] * 60), "time": TIMES.repeat(2), "temp": VALUES.repeat(2)}
)


@pytest.mark.parametrize(
    ("name", "column", "within"),
    [("constant-column.csv", "level", 0.05), ("idle-column.csv", "temperature", 0.5)],
)
def test_a_column_is_filtered_as_if_it_were_alone(name, column, within):
    together, alone = prokf.filter(SAMPLES / name), prokf.filter(SAMPLES / name, values=column)
    np.testing.assert_allclose(together[column], alone[column], rtol=1e-9)
    np.testing.assert_allclose(together[column], pd.read_csv(SAMPLES / name)[column], atol=within)


def test_a_session_takes_the_chosen_spec_and_agrees():
    frame = pd.DataFrame({"time": 3600.0 * np.arange(60), "a": VALUES, "b": 1e6 + VALUES[::-1]})
    frame.loc[:4, "b"], frame.loc[50, "a"] = np.nan, 85
    result = prokf.filter(frame, forecast=7200)
    session = prokf.Session(prokf.choices(result).spec)
    replies = [
        session.observe([a, None if b != b else b], t=t) for t, a, b in frame.to_numpy().tolist()
    ]
    replies += [session.forecast(3600), session.forecast(7200)]
    np.testing.assert_allclose(
        [reply.mean for reply in replies[5:]], result[["a", "b"]][5:], rtol=1e-12
    )
    assert result["b"][:5].isna().all()
    assert result["b"][5] == frame["b"][5]
    assert [reply.alarm or "" for reply in replies] == result["alarm"].fillna("").tolist()
    assert replies[50].alarm == "unlikely"


def test_a_ninth_column_is_taken():
    result = prokf.filter(SAMPLES / "imu-nine.csv")
    assert sum(name.endswith("_std") for name in result.column_names) == 9


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: frame,
        lambda frame: frame.set_index(["device", "time"]),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_each_track_gains_its_future(make):
    result = prokf.filter(given := make(TWO), forecast=timedelta(minutes=150))
    assert type(result) is type(given)
    frame = (result if isinstance(result, pd.DataFrame) else result.to_pandas()).reset_index()
    assert frame["forecast"][:120].isna().all()
    future = frame[120:]
    assert future["device"].tolist() == list("aaabbb")
    assert future["forecast"].tolist() == [3600, 7200, 9000] * 2
    assert (future["time"] == TIMES[-1] + pd.to_timedelta(future["forecast"], "s")).all()
    assert ((future["temp_low"] < future["temp"]) & (future["temp"] < future["temp_high"])).all()


@pytest.mark.parametrize(
    ("times", "seconds", "last"),
    [
        (1_700_000_000_000 + 60_000 * np.arange(60), 120, 1_700_003_660_000),
        (np.arange(60), 2.5, 61.5),
        ([date(2020, 1, 1) + timedelta(k) for k in range(60)], 2 * 86400, date(2020, 3, 2)),
        ([f"2024-01-01 10:{k:02}:00+02:00" for k in range(60)], 120, "2024-01-01 11:01:00+02:00"),
    ],
)
def test_future_times_are_written_as_the_others(times, seconds, last):
    frame = pl.DataFrame({"time": times, "temp": VALUES})
    assert prokf.filter(frame, forecast=seconds)["time"][-1] == last


def test_an_array_counts_in_rows():
    result = prokf.filter(VALUES, forecast=3)
    assert result["forecast"][60:].tolist() == [1, 2, 3]
    assert not result.dtype.hasobject


def test_the_command_adds_rows_and_keeps_a_column_called_alarm(tmp_path, capsysbinary):
    lines = [f"14.05.2024 10:{k:02},{value},off" for k, value in enumerate(VALUES)]
    (path := tmp_path / "in.csv").write_text("\n".join(["time,temp,alarm", *lines]))
    main(["filter", str(path), "--forecast", "120"])
    first, *_, last = csv.DictReader(io.StringIO(capsysbinary.readouterr().out.decode()))
    assert (first["alarm"], first["alarm_2"], first["temp_low"]) == ("off", "", "")
    assert (last["time"], last["forecast"]) == ("2024-05-14T11:01:00Z", "120")


@pytest.mark.parametrize("seconds", [0, -5, np.nan, np.inf, "1h", True, 9e11])
def test_a_forecast_must_be_some_seconds(seconds):
    with pytest.raises(Invalid, match=r"^forecast: got"):
        prokf.filter(TWO, forecast=seconds)


def test_a_plot_has_the_forecast_and_the_alarms():
    frame = pd.DataFrame({"time": TIMES, "temp": np.where(np.arange(60) == 50, 85, VALUES)})
    result = prokf.filter(frame, forecast=6 * 3600)
    for drawn in (result, result.copy()):
        figure = prokf.plot(drawn)
        lines = {line.get_label(): line for line in figure.axes[0].lines}
        np.testing.assert_allclose(lines["forecast"].get_ydata(), result["temp"][60:])
        assert len(lines["alarm: unlikely"].get_xdata()) == 1
        pyplot.close(figure)
