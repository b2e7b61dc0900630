"""Readings, estimate and band as a picture."""

from typing import Any

import numpy as np
from matplotlib.dates import MINUTELY, SECONDLY, AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from prokf.errors import Invalid
from prokf.tables.inference.columns.places import METRES_PER_DEGREE
from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import Results
from prokf.tables.input.times import zone_of

MOST_POINTS = 20_000
ALARM_MARKERS = {"unlikely": "o", "stuck": "s", "record": "D"}


def draw(
    recording: Recording,
    results: Results,
    readings: np.ndarray | None,
    track: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """A panel per estimated value, for one track; and for places, a map of all tracks."""
    tracks = recording.tracks
    if track is not None and track not in tracks:
        raise Invalid(f"track: got {track!r}, expected one of {list(tracks)[:20]}")
    name = max(tracks, key=lambda key: len(tracks[key])) if track is None else track
    rows = tracks[name]
    step = len(rows) // MOST_POINTS + 1
    is_ahead, alarms = results.is_ahead, results.answers.get("alarm", (str, None))[1]
    # An alarm says better than `surprising` which readings deserve a look.
    is_odd = results.surprising if alarms is None else alarms.astype(bool)
    future, rows = rows[is_ahead[rows]], rows[~is_ahead[rows]]
    if not len(rows):
        raise Invalid("result: expected some rows that are not a forecast")
    rows = rows[(np.arange(len(rows)) % step == 0) | (is_odd | results.restarted)[rows]]
    numbers = _broken(results, rows)
    if results.is_place:
        labels, means = ["latitude", "longitude"], numbers[:, :2]
        stds = numbers[:, [5, 4]] / METRES_PER_DEGREE
        stds[:, 1] /= np.cos(np.radians(means[:, 0]))
        means[:, 1] = _unwrapped(means[:, 1], means[:, 1])
    else:
        labels, means, stds = results.names[::2], numbers[:, ::2], numbers[:, 1::2]
    labels = labels[:8]
    if not (results.is_place or labels == recording.value_names[:8]):
        readings = None

    figure = figure or Figure()
    figure.set(size_inches=(12 if results.is_place else 10, 1.6 + 2.2 * len(labels)), dpi=110)
    figure.set_layout_engine("constrained")
    panels = figure.subplot_mosaic(
        [[str(k), *["map"] * results.is_place] for k in range(len(labels))]
    )
    times: Any = recording.times[np.append(rows, future)]
    if is_dated := recording.is_dated[rows].all():
        times = (times * 1e6).astype("datetime64[us]")
    times, future_times = np.split(times, [len(rows)])
    line_times = np.insert(times, _restarts(results, rows), times[_restarts(results, rows)])
    for index, label in enumerate(labels):
        axes, mean, half = panels[str(index)], means[:, index], 1.96 * stds[:, index]
        ahead = _forecast(results, future, index, mean)
        margin = np.nanmedian(half) if np.isfinite(half).any() else 1
        axes.set_ylim(_span(np.append(mean, ahead), margin))
        if len(future):
            axes.fill_between(
                future_times, *ahead[1:], color="C1", alpha=0.2, lw=0, label="95% of readings"
            )
            axes.plot(future_times, ahead[0], "--", color="C1", lw=1.2, label="forecast")
        axes.fill_between(
            line_times, mean - half, mean + half, color="C0", alpha=0.25, lw=0, label="95% band"
        )
        if readings is not None:
            read, odd = readings[rows, index], is_odd[rows]
            read = _unwrapped(read, mean) if label == "longitude" else read
            axes.plot(times[~odd], read[~odd], ".", color="0.45", ms=3, label="readings")
            if alarms is None:
                axes.plot(times[odd], read[odd], "x", color="C3", ms=5, label="surprising")
            else:
                _mark_alarms(axes, times, np.clip(read, *axes.get_ylim()), alarms[rows])
            _mark_off_scale(axes, times, read)
        axes.plot(line_times, mean, color="C0", lw=1.2, label="estimate")
        axes.set_ylabel(label, parse_math=False)
        axes.ticklabel_format(axis="y", useOffset=False)
        if is_dated:
            zone = zone_of(recording.roles.time)
            locator = AutoDateLocator(zone, minticks=3, maxticks=7)
            # With no step between 1 and 5, nine minutes could have a single tick.
            locator.intervald |= {unit: [1, 2, 5, 10, 15, 30] for unit in (MINUTELY, SECONDLY)}
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))
            axes.set_xlabel(f"time ({zone})" if zone and label == labels[-1] else "")
    keys = {
        name: handle
        for axes in panels.values()
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), 6))
    if len(tracks) > 1:
        which = "the longest" if track is None else "one"
        panels["0"].set_title(f"{name}, {which} of {len(tracks)} tracks", parse_math=False)
    if results.is_place:
        shown = list(tracks.values())[:500] if track is None else [tracks[track]]
        _draw_map(panels["map"], shown, results, readings)
    return figure


def _forecast(results: Results, rows: np.ndarray, index: int, past: np.ndarray) -> np.ndarray:
    """The panel's forecast, and the ends of its interval."""
    if not results.is_place:
        name, (mean, std) = results.names[2 * index], results.numbers[rows, 2 * index :][:, :2].T
        ends = [results.future.get(name + end) for end in ("_low", "_high")]
        if ends[0] is None or ends[1] is None:  # a state that is not read itself
            return mean + np.outer([0, -1.96, 1.96], std)
        return np.array([mean, ends[0][rows], ends[1][rows]])
    mean = results.numbers[rows, index]
    radius = results.future["radius"][rows] if "radius" in results.future else 0 * mean
    reach = radius / METRES_PER_DEGREE / np.cos(np.radians(results.numbers[rows, 0]) * index)
    return (_unwrapped(mean, past) if index else mean) + np.outer([0, -1, 1], reach)


def _mark_alarms(axes: Any, times: np.ndarray, read: np.ndarray, alarms: np.ndarray) -> None:
    for name, marker in ALARM_MARKERS.items():
        if (own := alarms == name).any():
            style = {"color": "C3", "fillstyle": "none", "ms": 9, "clip_on": False, "zorder": 3}
            axes.plot(times[own], read[own], marker, label=f"alarm: {name}", **style)


def _mark_off_scale(axes: Any, times: np.ndarray, read: np.ndarray) -> None:
    low, high = axes.get_ylim()
    for beyond, edge, marker in ((read < low, low, "v"), (read > high, high, "^")):
        if beyond.any():
            edges = np.full(beyond.sum(), edge)
            axes.plot(times[beyond], edges, marker, color="C3", clip_on=False, label="off scale")


def _restarts(results: Results, rows: np.ndarray) -> np.ndarray:
    return np.flatnonzero(results.restarted[rows])


def _broken(results: Results, rows: np.ndarray) -> np.ndarray:
    """With a blank row before each restart, so that no line crosses it."""
    return np.insert(results.numbers[rows], _restarts(results, rows), np.nan, axis=0)


def _unwrapped(longitudes: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Running on past the date line, if that is where `near` lies."""
    known = near[np.isfinite(near)]
    crosses = len(known) and np.ptp(known % 360) < np.ptp((known + 180) % 360) - 1
    return longitudes % 360 if crosses else longitudes


def _span(values: np.ndarray, margin: float) -> tuple[float, float]:
    """Around the estimate, so that a wild reading does not set the scale."""
    low, high = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 0)
    margin = max(4 * margin, 0.15 * (high - low)) or 1
    return low - margin, high + margin


def _draw_map(
    axes: Any, tracks: list[np.ndarray], results: Results, readings: np.ndarray | None
) -> None:
    step = sum(map(len, tracks)) // (5 * MOST_POINTS) + 1
    every = np.concatenate(tracks)
    lats, lons = results.numbers[every, :2].T
    if readings is not None:
        north, east = readings[every[::step], :2].T
        # Left out of the limits, which a wild fix would otherwise set.
        dots = axes.plot([], [], ".", color="0.7", ms=2)[0]
        dots.set_data(_unwrapped(east, lons), north)
    is_ahead = results.is_ahead
    for rows in tracks:
        future, rows = rows[is_ahead[rows]], rows[~is_ahead[rows]]
        line = _broken(results, rows[(np.arange(len(rows)) % step == 0) | results.restarted[rows]])
        color = axes.plot(_unwrapped(line[:, 1], lons), line[:, 0], lw=1)[0].get_color()
        if len(future) and "radius" in results.future:
            north, east = results.numbers[future, 0], _unwrapped(results.numbers[future, 1], lons)
            axes.plot(east, north, "--", color=color, lw=1)
            height = 2 * results.future["radius"][future[-1]] / METRES_PER_DEGREE
            width = height / np.cos(np.radians(north[-1]))
            axes.add_patch(
                Ellipse((east[-1], north[-1]), width, height, color=color, alpha=0.15, lw=0)
            )
    (south, north), (west, east) = _span(lats, 1e-5), _span(_unwrapped(lons, lons), 1e-5)
    axes.update_datalim([(west, south), (east, north)])
    # The limits give way rather than the box, so a long thin track still fills its panel.
    axes.set_aspect(1 / max(np.cos(np.radians((south + north) / 2)), 0.01), adjustable="datalim")
    axes.set(xlabel="longitude", ylabel="latitude", xmargin=0, ymargin=0)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.ticklabel_format(useOffset=False)
