"""Readings, estimate and band as a picture."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from prokf.tables.recording import Recording
from prokf.tables.results import Results

MOST_POINTS = 20_000
METRES_PER_DEGREE = 111_200


def draw(path: Path, recording: Recording, results: Results) -> None:
    """A panel per estimated value, for the longest track; and for places, a map of all tracks."""
    name, rows = max(recording.tracks.items(), key=lambda track: len(track[1]))
    step = len(rows) // MOST_POINTS + 1
    rows = rows[(np.arange(len(rows)) % step == 0) | results.surprising[rows]]
    numbers = results.numbers[rows]
    if results.is_place:
        labels, means = ["latitude", "longitude"], numbers[:, :2]
        stds = numbers[:, [5, 4]] / METRES_PER_DEGREE
        stds[:, 1] /= np.cos(np.radians(means[:, 0]))
    else:
        labels, means, stds = results.names[::2], numbers[:, ::2], numbers[:, 1::2]
    labels = labels[:8]
    is_read = results.is_place or labels == recording.value_names[:8]

    figure = Figure((12 if results.is_place else 10, 1.6 + 2.2 * len(labels)), layout="constrained")
    panels = figure.subplot_mosaic(
        [[str(k), *["map"] * results.is_place] for k in range(len(labels))]
    )
    times: Any = recording.times[rows]
    if is_dated := recording.is_dated[rows].all():
        times = (times * 1e6).astype("datetime64[us]")
    for index, label in enumerate(labels):
        axes, mean, half = panels[str(index)], means[:, index], 1.96 * stds[:, index]
        axes.fill_between(times, mean - half, mean + half, alpha=0.25, lw=0, label="95% band")
        if is_read:
            readings, odd = recording.values[rows, index], results.surprising[rows]
            axes.plot(times[~odd], readings[~odd], ".", color="0.45", ms=3, label="readings")
            axes.plot(times[odd], readings[odd], "x", color="C3", ms=5, label="surprising")
        axes.plot(times, mean, lw=1.2, label="estimate")
        axes.set_ylim(_span(mean, np.nanmedian(half) if np.isfinite(half).any() else 1))
        axes.set_ylabel(label, parse_math=False)
        axes.ticklabel_format(axis="y", useOffset=False)
        if is_dated:
            axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    figure.legend(*panels["0"].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if len(recording.tracks) > 1:
        panels["0"].set_title(
            f"{name}, the longest of {len(recording.tracks)} tracks", parse_math=False
        )
    if results.is_place:
        _draw_map(panels["map"], recording, results)
    figure.savefig(path, dpi=110)


def _span(values: np.ndarray, margin: float) -> tuple[float, float]:
    """Around the estimate, so that a wild reading does not set the scale."""
    low, high = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 0)
    margin = max(4 * margin, 0.15 * (high - low)) or 1
    return low - margin, high + margin


def _draw_map(axes: Any, recording: Recording, results: Results) -> None:
    step = len(recording.lines) // (5 * MOST_POINTS) + 1
    axes.plot(*recording.values[::step, ::-1].T, ".", color="0.7", ms=2)
    for rows in list(recording.tracks.values())[:500]:
        axes.plot(*results.numbers[rows[::step], 1::-1].T, lw=1)
    south, north = _span(results.numbers[:, 0], 1e-5)
    axes.set(xlim=_span(results.numbers[:, 1], 1e-5), ylim=(south, north), xlabel="longitude")
    axes.set_aspect(1 / max(np.cos(np.radians((south + north) / 2)), 0.01))
    axes.ticklabel_format(useOffset=False)
