import csv
import io
import json

import gpxpy
import numpy as np
import pytest

from tests.tables.support import CLEAN

GIVEN = ["--noise", "0.01", "--std", "5"]


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_no_flags_from_standard_input(prokf, monkeypatch):
    rng = np.random.default_rng(0)
    truth = 0.1 * rng.normal(size=300).cumsum()
    values, order = truth + rng.normal(size=300), rng.permutation(300)
    values[150] = 1e4
    text = "t,Depth (m)\n" + "".join(f"{t},{values[t]}\n" for t in order)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    rows = rows_of(prokf("filter", "-", "--smooth", "--plot", "depth.png"))
    assert "method auto" in prokf.err
    assert [row["time"] for row in rows] == list(map(str, order))
    assert np.abs(np.array([float(row["depth"]) for row in rows]) - truth[order]).max() < 1
    assert "150" in [row["time"] for row in rows if row["surprising"] == "1"]
    with open("depth.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


@pytest.mark.parametrize(("degrees", "warns"), [(1e-8, True), (3e-5, False)])
def test_fixes_that_were_smoothed_already_get_a_warning(prokf, tmp_path, degrees, warns):
    rng = np.random.default_rng(0)
    path = 50 + 1e-7 * rng.normal(size=(200, 2)).cumsum(0).cumsum(0)
    fixes = path + degrees * rng.normal(size=(200, 2))
    (tmp_path / "walk.csv").write_text("lat,lon\n" + "".join(f"{a},{b}\n" for a, b in fixes))
    prokf("filter", "walk.csv", "--method", "auto")
    assert ("cannot see slow drift" in prokf.err) == warns


def test_output_formats(prokf, tmp_path):
    rows = rows_of(prokf("filter", "ships.csv", *GIVEN, "--plot"))
    assert [row["id"] for row in rows] == ["007", "3e3078"] * 2
    assert (rows[0]["lon"], rows[0]["east_std"]) == ("-1.25", "5")
    assert (tmp_path / "ships.png").exists()
    for name in ("out.gpx", "out.geojson"):
        prokf("filter", "ships.csv", *GIVEN, "-o", name)
    features = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert features[2]["geometry"]["coordinates"] == pytest.approx(
        [float(rows[2][k]) for k in ("lon", "lat")]
    )
    point = gpxpy.parse((tmp_path / "out.gpx").read_text()).tracks[0].segments[0].points[1]
    assert (point.latitude, point.time.isoformat()) == (
        pytest.approx(float(rows[2]["lat"])),
        "2024-03-14T10:00:02+00:00",
    )


def test_text_cannot_become_a_formula(prokf, tmp_path):
    (tmp_path / "odd.csv").write_text(CLEAN.replace("007", "=1+1").replace("3e3078", "-7"))
    assert [row["id"] for row in rows_of(prokf("filter", "odd.csv", *GIVEN))][:2] == ["'=1+1", "-7"]


def test_a_failed_run_harms_no_file(prokf, tmp_path):
    (tmp_path / "out.csv").write_text("precious")
    prokf("filter", "ships.csv", "--method", "ukf", "-o", "out.csv", status=2)
    assert "'ukf'" in prokf.err
    prokf("filter", "ships.csv", "-o", "ships.csv", status=2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "out.csv": "precious",
        "ships.csv": CLEAN,
    }


def test_too_little_to_fit(prokf):
    assert len(rows_of(prokf("filter", "ships.csv", "--method", "auto"))) == 4
    assert "cannot fit" in prokf.err
    prokf("fit", "ships.csv", status=2)
    assert "at least 10" in prokf.err


def test_fit_gives_a_spec_for_filter(prokf, data, tmp_path):
    text = prokf("fit", data / "nile.csv", "--gaussian")
    spec = json.loads(text)
    assert (spec["motion"]["noise"], spec["sensors"]["file"]["std"] ** 2) == pytest.approx(
        (1469.1, 15099), rel=0.02
    )
    (tmp_path / "spec.json").write_text(text)
    last = rows_of(prokf("filter", data / "nile.csv", "--spec", "spec.json", "--method", "kf"))[-1]
    assert float(last["volume"]) == pytest.approx(798.4, abs=0.5)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("solent_ais.csv", 18_623),
        ("street_phone.csv", 1299),
        ("street_rtk.csv", 1472),
        ("nile.csv", 100),
        ("machine_temperature.csv", 22_695),
        ("traffic_speed.csv", 2495),
        ("gpx/around-visnjan-with-car.gpx", 104),
        ("gpx/korita-zbevnica.gpx", 871),
        ("gpx/track-with-empty-segment.gpx", 9),
    ],
)
def test_public_recordings_need_no_flags(prokf, data, name, count):
    rows = rows_of(prokf("filter", data / name))
    assert len(rows) == count
    names = [key for key in rows[0] if key not in ("id", "time")]
    figures = [row[key] for row in rows for key in names[: names.index("surprising")]]
    assert np.isfinite(np.array(figures, float)).all()
    assert "converge" not in prokf.err


def test_replay_gives_the_server_what_filter_computes(prokf, server, client, name, tmp_path):
    (tmp_path / "named.csv").write_text(CLEAN.replace("3e3078", "Queen Mary"))
    prokf("replay", "named.csv", *GIVEN, "--url", server.url, "--prefix", name, "--speed", 30)
    last = rows_of(prokf("filter", "named.csv", *GIVEN))[2:]
    sessions = client.sessions(name)
    assert [session[len(name) :][:10] for session in sessions] == ["007", "Queen_Mary"]
    assert [e.geo.lat for e in sessions.values()] == pytest.approx(
        [float(row["lat"]) for row in last], abs=1e-9
    )


def test_a_files_accuracy_keeps_the_std_honest(prokf, tmp_path):
    """The fixes scatter by centimetres, and say that they are good to metres."""
    rng = np.random.default_rng(0)
    fixes = 50 + 1e-6 * rng.normal(size=(200, 2)).cumsum(0).cumsum(0)
    fixes += 3e-7 * rng.normal(size=(200, 2))
    lines = (f"{a},{b},{4 if k < 100 else 12}\n" for k, (a, b) in enumerate(fixes))
    (tmp_path / "walk.csv").write_text("lat,lon,accuracy\n" + "".join(lines))
    stds = [float(row["east_std"]) for row in rows_of(prokf("filter", "walk.csv"))]
    assert (stds[90], stds[190]) == pytest.approx((4, 12), rel=0.2)
    assert "is assumed" not in prokf.err
    ignoring = rows_of(prokf("filter", "walk.csv", "--accuracy", "none"))
    assert float(ignoring[90]["east_std"]) == pytest.approx(10, rel=0.2)
    spec = json.loads(prokf("fit", "walk.csv", "--std", 5, "--method", "auto"))
    assert spec["sensors"]["file"]["std"] == 5
