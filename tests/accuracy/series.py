"""`series` and its alarm on public sensor values, beside statsmodels and published detectors."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2, gmean

from prokf.fitting import fit_tracks
from prokf.kernels.model import build_model
from prokf.kernels.predictive import compile_predictive
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec.series import DAY, YEAR
from prokf.tracks.offline.recording import filter_track, local_kernels
from prokf.tracks.queries.intervals import intervals
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import starting_point
from prokf.tracks.stepping.filtering import filter_array
from tests.pages import markdown_table

SPEC = {"motion": "series"}
HORIZONS = (6, 24)
PUBLISHED = {
    "ARTime": 74.0,
    "Numenta HTM": 70.2,
    "earthgecko Skyline": 57.9,
    "Random Cut Forest": 48.5,
}
"""Standard scores on the same 28 files, from the detectors' published results."""


class Values(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    labels: np.ndarray

    @property
    def first(self):
        """Of the rows that are scored."""
        return len(self.t) // 4

    @property
    def hour(self):
        """The unit of horizons and gaps: an hour, or the interval if that is longer."""
        return max(3600, np.median(np.diff(self.t)))

    def forecasts(self):
        """The rows to forecast from, and by horizon the rows to forecast."""
        origins = np.arange(self.first, len(self.t), 11)
        # A month is not always as long.
        due = self.t[origins] + self.hour * (np.array(HORIZONS)[:, None] - 0.2 * (self.hour > DAY))
        targets = np.searchsorted(self.t, due)
        is_inside = targets[-1] < len(self.t)
        return origins[is_inside], targets[:, is_inside]

    def gaps(self):
        hours = (self.t - self.t[0]) / self.hour
        return (hours % 31.7 < 6) & (self.t > self.t[self.first]) & (hours < hours[-1] - 7)


class Run(NamedTuple):
    innovations: np.ndarray
    forecasts: np.ndarray
    """By horizon and origin."""
    reaches: np.ndarray
    """Half the 95% interval of each forecast at the first horizon."""
    filled: np.ndarray
    alarms: np.ndarray


def read(path):
    table = np.genfromtxt(path, delimiter=",", skip_header=1)
    return Values(table[:, 0], table[:, 1], table[:, 2] if table.shape[1] > 2 else 0 * table[:, 0])


def tuned_on(data):
    return {path.stem: read(path) for path in sorted((data / "series").glob("*.csv"))}


def held_out(data):
    from statsmodels.datasets import elnino, sunspots

    sea = elnino.load_pandas().data.to_numpy()[:, 1:].ravel()
    spots = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    found = {
        "sea": (np.arange(len(sea)) * YEAR / 12, sea),
        "sunspots": (np.arange(len(spots)) * YEAR, spots),
    }
    for name in ("machine_temperature", "traffic_speed"):
        table = pd.read_csv(data / f"{name}.csv", parse_dates=[0], nrows=6000)
        seconds = (table.iloc[:, 0] - pd.Timestamp(0)).dt.total_seconds()
        found[name] = seconds.to_numpy(), table.iloc[:, 1].to_numpy(float)
    return {name: Values(t, y, 0 * t) for name, (t, y) in found.items()}


def alarms_of(t, y, spec=SPEC):
    answers = filter_track(build_model(spec), t, y[:, None]).answers
    return np.array([parts.get("alarm", "") for parts in answers])


def fitted(values):
    """The spec with the periods that its first quarter shows."""
    return fit_tracks(SPEC, [(values.t[: values.first], values.y[: values.first, None])]).spec


def by_series(values, spec=SPEC):
    model, kernels, (origins, targets) = build_model(spec), local_kernels(), values.forecasts()
    step, rows = kernels.step(model.shape), model.blank_rows(len(values.t))
    rows["kind"], rows["sensor"], rows["t"], rows["y"][:, 0] = Kind.OBSERVE, 1, values.t, values.y
    start = starting_point(Config(model, Limits()), None)
    points = filter_array(model, step, start, rows).outputs["point"]

    rows = model.blank_rows(targets.size).reshape(targets.shape)
    rows["state"], rows["since"] = points["state"][origins], values.t[origins]
    rows["kind"], rows["chained"], rows["t"] = Kind.PREDICT_TO, 0, values.t[targets]
    states = step(rows.ravel())["point"]["state"].reshape(*targets.shape, -1)
    predictive = kernels.of(compile_predictive, model.shape)
    bounds = intervals(model, predictive, states[0], values.t[targets[0]], [0.95]).bounds
    holed = np.where(values.gaps(), np.nan, values.y)[:, None]
    return Run(
        innovations=points["innovation"][:, 0],
        forecasts=states[..., 0],
        reaches=(bounds["high"] - bounds["low"]).ravel() / 2,
        filled=filter_track(model, values.t, holed, smooth=True).mean[:, 0],
        alarms=alarms_of(values.t, values.y, spec) != "",
    )


def by_statsmodels(values, spec):
    """A level, an AR(1) and the cycles of `spec`, fitted to the first quarter on a regular grid."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    step = np.median(np.diff(values.t))
    cells = np.rint((values.t - values.t[0]) / step).astype(int)
    centre, unit = values.y[: values.first].mean(), values.y[: values.first].std()
    cycles = [
        {"period": period, "harmonics": min(cycle["harmonics"], int(period / 2.2))}
        for cycle in spec["motion"]["cycles"]
        if (period := cycle["period"] / step) > 2.2
    ]

    def model_of(is_read):
        grid = np.full(cells[is_read][-1] + 1, np.nan)
        grid[cells[is_read]] = (values.y[is_read] - centre) / unit
        changing = [index == 0 for index in range(len(cycles))]
        seasons = {"freq_seasonal": cycles, "stochastic_freq_seasonal": changing} if cycles else {}
        return UnobservedComponents(grid, "local level", autoregressive=1, **seasons)

    rows, (origins, targets) = np.arange(len(cells)), values.forecasts()
    with warnings.catch_warnings(action="ignore"):
        parameters = model_of(rows < values.first).fit(disp=False, return_params=True)
    whole, holed = model_of(rows >= 0), model_of(~values.gaps())
    run = whole.filter(parameters, return_ssm=True)
    transition, design = whole["transition"], whole["design"][0]
    noise = whole["selection"] @ whole["state_cov"] @ whole["selection"].T
    reads, added = [design], [whole["obs_cov"][0, 0]]
    for _ in range((cells[targets] - cells[origins]).max()):
        added.append(added[-1] + reads[-1] @ noise @ reads[-1])
        reads.append(reads[-1] @ transition)
    ahead = cells[targets] - cells[origins]
    reads, covs = np.array(reads)[ahead], run.filtered_state_cov[..., cells[origins]]
    variances = np.einsum("ki,ijk,kj->k", reads[0], covs, reads[0]) + np.array(added)[ahead[0]]
    holed.update(parameters)
    smoothed = holed.ssm.smooth(smoother_output=SMOOTHER_STATE).smoothed_state
    innovations = (values.y - centre) / unit - run.forecasts[0, cells]
    return Run(
        innovations=unit * innovations,
        forecasts=centre
        + unit * np.einsum("hki,ik->hk", reads, run.filtered_state[:, cells[origins]]),
        reaches=1.96 * unit * np.sqrt(variances),
        filled=centre + unit * (design @ smoothed)[cells],
        alarms=innovations**2 / run.forecasts_error_cov[0, 0, cells] > chi2.isf(0.001, 1),
    )


def figures(values, run):
    """Errors over the baselines' at a step, at each horizon and in gaps; coverage; false alarms."""
    (t, y, labels), first, (origins, targets) = values, values.first, values.forecasts()
    errors, gaps = np.abs(y[targets] - run.forecasts), values.gaps()
    line = np.interp(t[gaps], t[~gaps], y[~gaps])
    return [
        np.abs(run.innovations[first:]).sum() / np.abs(np.diff(y)[first - 1 :]).sum(),
        *errors.sum(1) / np.abs(y[targets] - y[origins]).sum(1),
        np.abs(run.filled - y)[gaps].sum() / np.abs(line - y[gaps]).sum(),
        np.mean(errors[0] <= run.reaches),
        run.alarms[first:][labels[first:] == 0].mean(),
    ]


def compared(values):
    """The figures of each row of the table."""
    spec = fitted(values)
    runs = by_series(values), by_series(values, spec), by_statsmodels(values, spec)
    return [figures(values, run) for run in runs]


def comparison(title, results):
    """`results` has what `compared` gave, by name."""
    table, rows = np.array(list(results.values())), []
    for label, own in zip(
        ("`series`", "With fitted periods", "statsmodels"), table.swapaxes(0, 1), strict=True
    ):
        ratios = [f"{ratio:.2f}" for ratio in gmean(own[:, :4])]
        holds = f"{own[:, 4].mean():.0%} ({own[:, 4].min():.0%})"
        rows.append([label, *ratios, holds, f"{own[:, 5].mean():.2%}"])
    columns = [title, "1 step", "6 h", "24 h", "Gaps", "95% holds (worst)", "False alarms"]
    losses = [
        ", ".join(
            f"`{name}` {ratio:.2f}"
            for name, ratio in zip(results, ratios, strict=True)
            if ratio > 1
        )
        or "none"
        for ratios in (table[:, 0, 2], table[:, 1, 1] / table[:, 2, 1])
    ]
    return (
        f"{markdown_table(columns, rows)}\n\nWorse than the last reading at 24 h: {losses[0]}.\n"
        f"With fitted periods, worse than statsmodels at 6 h: {losses[1]}."
    )


def faults_found(values, seed):
    """The shares of added spikes, and of added runs of 30 stuck readings, that raise an alarm."""
    t, y, _ = values
    rng = np.random.default_rng(seed)
    places = np.arange(values.first, len(y) - 100, 300)
    places += rng.integers(0, 60, len(places))
    spiked, stuck = y.copy(), y.copy()
    spiked[places] += rng.choice([-2, 2], len(places)) * np.quantile(np.abs(np.diff(y)), 0.99)
    runs = places[:, None] + np.arange(30)
    stuck[runs] = y[places, None]
    return (alarms_of(t, spiked)[places] != "").mean(), (alarms_of(t, stuck)[runs] == "stuck").any(
        1
    ).mean()


def _sigmoid(x):
    return -1.0 if x > 3 else 2 / (1 + np.exp(5 * x)) - 1


def standard_score(files):
    """The Numenta Anomaly Benchmark's, for pairs of each row's window and whether it has an alarm.

    Also gives the windows found, all windows, and the false alarms.
    """
    total = found = count = false = 0
    for labels, alarms in files:
        rows = np.flatnonzero(alarms)
        rows = rows[rows >= min(int(0.15 * len(labels)), 750)]
        windows = [np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])]
        for window in windows:
            hits = np.intersect1d(rows, window)
            total += (
                _sigmoid((hits[0] - window[-1] - 1) / len(window)) / _sigmoid(-1)
                if len(hits)
                else -1
            )
            found, count = found + bool(len(hits)), count + 1
        for row in rows[labels[rows] == 0]:
            past = [window for window in windows if window[-1] < row]
            total += 0.11 * (_sigmoid((row - past[-1][-1]) / (len(past[-1]) - 1)) if past else -1)
            false += 1
    return 100 * (total + count) / (2 * count), found, count, false


def benchmark(data):
    """The scores of the alarm, and of `surprising`."""
    model, by_alarm, by_surprise = build_model(SPEC), [], []
    for t, y, labels in map(read, sorted((data / "nab").glob("*.csv"))):
        track = filter_track(model, t, y[:, None])
        by_alarm.append((labels, ["alarm" in parts for parts in track.answers]))
        by_surprise.append((labels, track.surprising))
    return standard_score(by_alarm), standard_score(by_surprise)


def alarm_tables(data, seed):
    found = [
        [
            title,
            *(
                f"{share:.0%}"
                for share in np.mean([faults_found(v, seed) for v in group.values()], 0)
            ),
        ]
        for title, group in (("13 series", tuned_on(data)), ("4 held out", held_out(data)))
    ]
    rows = [[name, score, "", ""] for name, score in PUBLISHED.items()]
    for name, (score, hits, count, false) in zip(
        ("**`alarm`**", "`surprising`"), benchmark(data), strict=True
    ):
        rows.append([name, round(score, 1), f"{hits} of {count}", false])
    columns = ["Numenta Anomaly Benchmark", "Standard score", "Anomalies found", "False alarms"]
    return "\n\n".join(
        [
            markdown_table(["Faults added to", "Spikes found", "Stuck runs found"], found),
            markdown_table(columns, sorted(rows, key=lambda row: -row[1])),
        ]
    )


def forecast_tables(data):
    groups = {"13 series": tuned_on(data), "4 held out": held_out(data)}
    return "\n\n".join(
        comparison(title, {name: compared(values) for name, values in group.items()})
        for title, group in groups.items()
    )
