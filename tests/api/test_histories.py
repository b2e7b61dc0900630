import csv
import io

import gpxpy
import pytest

from tests.api.test_refusals import assert_refused
from tests.specs import readings, ship, walk

START = 1_766_000_000


@pytest.fixture
def voyage(http, client, name):
    """Ten fixes on the date line, and ten more far from there."""
    session = client.session(name, ship())
    session.observe_many({"t": START + t, "y": [50 + (t >= 10), 180]} for t in range(20))
    return lambda **query: http.get(f"/v1/sessions/{name}/history", params=query)


def test_a_range_of_time(voyage):
    page = voyage(since=START + 3, until="2025-12-17T20:33:25+01:00").json()
    assert [estimate["t"] - START for estimate in page["estimates"]] == [3, 4, 5]
    assert_refused(voyage(since="yesterday"), 422, "since", "ISO 8601")


def test_every_format_has_the_same_places(voyage):
    places = [(e["geo"]["lat"], abs(e["geo"]["lon"])) for e in voyage().json()["estimates"]]
    rows = list(csv.DictReader(io.StringIO(voyage(format="csv").text)))
    assert [(float(row["lat"]), abs(float(row["lon"]))) for row in rows] == places
    assert [row["seq"] for row in rows if row["restarted"] == "true"] == ["13"]
    features = voyage(format="geojson").json()["features"]
    assert [f["geometry"]["coordinates"][1] for f in features] == [lat for lat, _ in places]

    (track,) = gpxpy.parse(voyage(format="gpx").text).tracks
    assert [len(segment.points) for segment in track.segments] == [12, 8]
    points = list(track.walk(only_points=True))
    assert [point.latitude for point in points] == pytest.approx([lat for lat, _ in places])
    assert max(point.longitude for point in points) < 180
    assert points[1].time.timestamp() == START + 1
    assert voyage(format="csv", limit=5).headers["prokf-next"] == "5"


def test_a_session_with_no_place(http, client, name):
    client.session(name, walk()).observe(3, t=1)
    path = f"/v1/sessions/{name}/history?format="
    (row,) = csv.DictReader(io.StringIO(http.get(path + "csv").text))
    assert (float(row["x"]), float(row["x_std"]) ** 2) == pytest.approx((2, 2 / 3))
    assert_refused(http.get(path + "gpx"), 422, "latitude")


def test_the_pages_of_a_smoothed_history_are_of_one_smoothing(http, client, name):
    session = client.session(name, walk())
    session.observe_many(readings(*((t, t % 3) for t in range(1, 10))))
    whole, paged, after = [e.mean for e in session.history(smooth=True)], [], 0
    while after is not None:
        page = http.get(f"/v1/sessions/{name}/history?smooth=true&limit=4&after={after}").json()
        paged, after = paged + [e["mean"] for e in page["estimates"]], page["next"]
        session.observe(50, t=10 + len(paged))
    assert paged == whole
