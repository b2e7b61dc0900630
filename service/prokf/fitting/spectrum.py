"""The steady waves in a series, from its periodogram."""

from typing import NamedTuple

import numpy as np
import scipy

from prokf.filters.series.cycles import FEWEST_SAMPLES

MOST_SAMPLES = 2**16
MOST_WAVES = 24
MOST_REJECTED = 8
PADDING = 4
PROMINENCE = 30.0
"""Times the median power of its neighbours."""
NEIGHBOURS = 12
"""On each side, at the least."""
FEWEST_PERIODS = 3
STEADINESS = 0.7
"""The least cosine between its phase in the whole and in each third."""
FAINTEST = 1e-4
"""Of the strongest wave's power."""


class Waves(NamedTuple):
    frequencies: list[float]
    """In hertz, the strongest first."""
    resolution: float
    """One period in the whole series."""


def waves_in(times: np.ndarray, values: np.ndarray) -> Waves:
    """Takes the highest peak that stands out and keeps its phase, removes it, and repeats."""
    is_known = np.isfinite(values)
    times, values = times[is_known], values[is_known]
    if len(distinct := np.unique(times)) < 2 * NEIGHBOURS * FEWEST_SAMPLES:
        return Waves([], np.inf)
    step, rest, is_read = _on_grid(times, values, float(np.median(np.diff(distinct))))
    count, found, rejected, strongest = len(rest), list[float](), list[float](), 0.0
    while len(found) < MOST_WAVES and len(rejected) < MOST_REJECTED:
        periods, power = _prominent_peaks(rest)
        for other in (*found, *rejected):
            power[np.abs(periods - other) < 1] = 0
        if power.max(initial=0) <= FAINTEST * strongest:
            break
        turns = _refined(rest, periods[power.argmax()])
        if (wave := _steady_wave(rest, is_read, turns)) is None:
            rejected.append(turns)
        else:
            found.append(turns)
            rest, strongest = rest - wave, max(strongest, power.max())
    return Waves([turns / (count * step) for turns in found], 1 / (count * step))


def _on_grid(
    times: np.ndarray, values: np.ndarray, step: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The grid's step, its means without outliers or a trend, and which cells have readings."""
    step = max(step, (times[-1] - times[0]) / MOST_SAMPLES)
    cells = np.rint((times - times[0]) / step).astype(int)
    counts = np.bincount(cells)
    sums = np.bincount(cells, np.clip(values, *np.quantile(values, [0.005, 0.995])))
    places = np.flatnonzero(counts)
    means, rest = sums[places] / counts[places], np.zeros(len(counts))
    means -= means[0]
    rest[places] = means - np.polynomial.Polynomial.fit(places, means, 2)(places)
    # What is left of a smooth curve is rounding, which has waves of its own.
    return step, rest * (np.abs(rest).max() > 1e-9 * np.abs(values).max()), counts > 0


def _prominent_peaks(rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many periods each has in the whole, and its power."""
    count = len(rest)
    power = np.abs(np.fft.rfft(rest * np.hanning(count), PADDING * count)) ** 2
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[(peaks >= FEWEST_PERIODS * PADDING) & (peaks < PADDING * count / FEWEST_SAMPLES)]
    # The power of a wandering series falls steeply, so the neighbours must lie evenly about it.
    coarse = power[::PADDING]
    usual = scipy.ndimage.median_filter(coarse, 2 * NEIGHBOURS + 1, mode="nearest")
    wider = scipy.ndimage.median_filter(coarse, 8 * NEIGHBOURS + 1, mode="nearest")
    for index in range(1, min(NEIGHBOURS, len(coarse))):
        usual[index] = np.median(coarse[1 : 2 * index])
    peaks = peaks[power[peaks] > PROMINENCE * np.maximum(usual, wider)[peaks // PADDING]]
    return peaks / PADDING, power[peaks]


def _phasors(count: int, turns: float) -> np.ndarray:
    return np.exp(2j * np.pi * turns * np.arange(count) / count)


def _refined(rest: np.ndarray, turns: float) -> float:
    tapered = rest * np.hanning(len(rest))
    best = scipy.optimize.minimize_scalar(
        lambda near: -abs(tapered @ _phasors(len(rest), turns + near)),
        bounds=(-1 / PADDING, 1 / PADDING),
        method="bounded",
        options={"xatol": 1e-4},
    )
    return turns + float(best.x)


def _steady_wave(rest: np.ndarray, is_read: np.ndarray, turns: float) -> np.ndarray | None:
    phasors = _phasors(len(rest), turns) * is_read
    sums = np.array([part.sum() for part in np.array_split(rest * phasors, 3)])
    if ((sums * sums.sum().conj()).real <= STEADINESS * np.abs(sums * sums.sum())).any():
        return None
    basis = np.column_stack([phasors.real, phasors.imag])
    return basis @ np.linalg.lstsq(basis, rest)[0]
