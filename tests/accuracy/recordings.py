"""Public recordings, through the same steps as the service runs."""

import csv
from datetime import datetime

import gpxpy
import numpy as np
from pyproj import Geod

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.specs import ship

MOORED = "245188000"


def _spec(method, noise):
    return build_model(ship(method, motion={"type": "constant_velocity", "noise": noise}))


def _fixes(rows):
    table = np.array(
        [(datetime.fromisoformat(t).timestamp(), float(a), float(b)) for t, a, b in rows]
    )
    return table[:, 0], table[:, 1:]


def _rows(path):
    with path.open() as file:
        return list(csv.reader(file))[1:]


def _metres(places, others):
    return Geod(ellps="WGS84").inv(*places.T[::-1], *others.T[::-1])[2]


def ships(data):
    by_ship = {}
    for t, mmsi, lat, lon, *_ in _rows(data / "solent_ais.csv"):
        by_ship.setdefault(mmsi, []).append((t, lat, lon))
    return {mmsi: _fixes(rows) for mmsi, rows in by_ship.items()}


def gpx_tracks(data, name):
    """Those with times."""
    tracks = []
    for track in gpxpy.parse((data / "gpx" / name).read_text()).tracks:
        points = [point for point in track.walk(only_points=True) if point.time]
        if points:
            tracks.append(_fixes((p.time.isoformat(), p.latitude, p.longitude) for p in points))
    return tracks


def one_step_errors(tracks, method, noise):
    """How far each report was from its prediction, in metres."""
    model = _spec(method, noise)
    return np.hypot(*np.vstack([filter_track(model, *t).innovation[1:] for t in tracks]).T)


def throw_of_the_bad_fix(track, method, noise):
    places, bad = filter_track(_spec(method, noise), *track).geo[:, :2], track[1][:, 1].argmax()
    return _metres(places[bad - 1 : bad], places[bad : bad + 1])[0]


def phone_error(data, method, noise):
    """RMS metres from the RTK track at the phone's times. With no method, of the raw fixes."""
    times, places = _fixes(row[:3] for row in _rows(data / "street_phone.csv"))
    rtk_times, rtk = _fixes(row[:3] for row in _rows(data / "street_rtk.csv") if row[4] == "4")
    if method:
        places = filter_track(_spec(method, noise), times, places).geo[:, :2]
    after = np.clip(np.searchsorted(rtk_times, times), 1, len(rtk_times) - 1)
    known = (rtk_times[after] - rtk_times[after - 1] < 1.5) & (times <= rtk_times[-1])
    truth = np.array([np.interp(times, rtk_times, column) for column in rtk.T]).T
    return np.sqrt(np.mean(_metres(places[known], truth[known]) ** 2))
