"""Each experiment as a list of tasks for a pool of processes, and the tables that they make."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
from tqdm import tqdm

from prokf.filters import METHODS
from prokf.kernels import runtime
from tests.accuracy import (
    forecasting,
    no_harm,
    nonlinear,
    plots,
    questions,
    recordings,
    rule_cases,
    scenarios,
    scoring,
    series,
    truth,
)
from tests.pages import markdown_table, replace_section

PAGE = Path(__file__).parents[2] / "docs" / "accuracy.md"
IMAGES = PAGE.parent / "images"
SECTIONS = (
    "location",
    "tracking",
    "wrong_std",
    "lorenz96",
    "recordings",
    "truth",
    "moving",
    "series",
    "alarms",
    "unscented",
    "field_cases",
    "no_harm",
    "questions",
    "drives",
)
OF_RECORDINGS = {
    "moving",
    "series",
    "alarms",
    "recordings",
    "truth",
    "unscented",
    "no_harm",
    "drives",
}
SEED = 2026
"""`auto` was designed on seeds 0 and 11."""
RUNS, STEPS = 500, 1000
LORENZ_STEPS, LORENZ_CONFIG_STEPS = 20_000, 800
COMPARED = ("kf", "pro", "auto")
AIS_NOISES = (1e-6, 1e-4, 1e-2, 1, 100)
PHONE_NOISES = (1e-4, 1e-2, 1, 100)
WRONG_STD_ROWS = {f"`{method}`": (method, {}) for method in COMPARED}
WRONG_STD_ROWS["`auto`, no floor"] = "auto", {"floor": False}
LINEARIZATIONS = ("jacobian", "unscented")
NONLINEAR_RUNS = 100
RANGES = ("uwb_los", "uwb_maze1", "plaza1")
ERRORS_AS_STATES = (
    ("spp_nagoya_velocity", "fix", {"drift": {"std": 3, "time": 60}}),
    ("plaza1", None, {"calibrate": ["scale"]}),
    ("uwb_maze1", None, {"calibrate": ["offset"]}),
    ("uwb_los", None, {"calibrate": ["offset"]}),
)
GPX = {"Hike": "korita-zbevnica.gpx", "Car": "around-visnjan-with-car.gpx"}


def _described(parameters):
    return ", ".join(f"{name} = {value:.3g}" for name, value in parameters.items())


def track(method, name):
    runs = scenarios.tracking(name, RUNS, STEPS, SEED)
    parameters = scoring.tuned(runs, method)
    scores = scoring.run(runs, method, parameters)
    smoothed = (
        f"{scoring.run(runs, method, smooth=True).error():,.0f}" if method in COMPARED else ""
    )
    log_score = f"{np.median(scores.log_score.mean(1)):.2f}"
    row = [f"{scores.error():,.0f}", log_score, f"{scores.coverage(2):.1%}", smoothed]
    return [*row, _described(parameters)], scores.squared_error.sum(1)


def wrong_std(label):
    (method, options), cells = WRONG_STD_ROWS[label], []
    for name in scenarios.WRONG_STD:
        runs, factors = scenarios.wrong_std(name, RUNS, SEED)
        scores = scoring.run(runs, method, **options)
        ratio = scores.error() / scoring.informed_kalman_error(runs, factors)
        cells.append(f"{ratio:.2f} ({scores.coverage(2):.0%})")
    return cells


def lorenz96(method):
    runs, _ = scenarios.lorenz96(LORENZ_STEPS, SEED)
    start = slice(None), slice(LORENZ_CONFIG_STEPS)
    parameters = scoring.tuned(
        runs._replace(truth=runs.truth[start], readings=runs.readings[start]), method, 15
    )
    scores = scoring.run(runs, method, parameters)
    error = np.sqrt(scores.squared_error[0])
    row = [
        f"{error.mean():.2f}",
        f"{np.median(scores.log_score):,.0f}",
        f"{scores.coverage(60):.1%}",
    ]
    return [*row, _described(parameters)], error


def recorded(method, data):
    ships = recordings.ships(data)
    # `auto` was designed on the other half of the ships.
    held_out = list(ships.values())[1::2]
    errors = [recordings.one_step_errors(held_out, method, noise) for noise in AIS_NOISES]
    throws = [
        recordings.throw_of_the_bad_fix(ships[recordings.MOORED], method, q) for q in AIS_NOISES
    ]
    return (
        [f"{np.median(error):.2f} ({error[error < 1e4].mean():.1f})" for error in errors],
        [f"{throw:,.1f}" for throw in throws],
        [f"{recordings.phone_error(data, method, noise):.2f}" for noise in PHONE_NOISES],
        *(
            [f"{np.median(recordings.one_step_errors(tracks, method, q)):.2f}" for q in AIS_NOISES]
            for tracks in (recordings.gpx_tracks(data, name) for name in GPX.values())
        ),
    )


def against_truth(data):
    """One task, so that recordings share their kernels."""
    rows = []
    for name in truth.TUNED_ON + truth.HELD_OUT:
        recording = truth.Recording(data, name)
        raw, auto = recording.raw(), recording.run("auto")
        scores = [raw or "", recording.best_kalman(), recording.run("pro"), auto]
        scores += [
            recording.run("auto", smooth=True),
            recording.run("auto", recording.fitted("auto")),
            recording.run("auto", motion="moving"),
        ]
        label = f"`{name}`" + " †" * (name in truth.HELD_OUT)
        rows.append([label, *map(str, scores), f"{auto.radius / raw.radius:.2f}" if raw else ""])
    columns = ["RMSE in m, coverage", "Raw", "`kf`, tuned in hindsight", "`pro`", "`auto`"]
    return markdown_table([*columns, "Smoothed", "Fitted", "`moving`", "Radius ÷ raw"], rows)


def errors_as_states(data):
    rows = []
    for name, sensor, keys in ERRORS_AS_STATES:
        recording = truth.Recording(data, name)
        spec = recording.with_sensors(sensor, **keys)
        scores = [str(recording.run(method, spec)) for method in COMPARED]
        rows.append([f"`{name}`", f"`{json.dumps(keys)[1:-1]}`", *scores])
    return markdown_table(["RMSE in m, coverage", "With", *(f"`{m}`" for m in COMPARED)], rows)


def linearized(method, data):
    """For each problem, the cell that compares the two linearisations."""
    cells = []
    for name in nonlinear.SIMULATIONS:
        scores = (
            nonlinear.simulated(name, method, how, NONLINEAR_RUNS, SEED) for how in LINEARIZATIONS
        )
        cells.append(" → ".join(f"{error:.3g}, {covered:.0%}" for error, covered in scores))
    for recording in (truth.Recording(data, name) for name in RANGES):
        cells.append(
            " → ".join(str(recording.run(method, linearization=how)) for how in LINEARIZATIONS)
        )
    return cells


def write_unscented(results, data):
    labels = [*nonlinear.SIMULATIONS, *(f"`{name}`" for name in RANGES)]
    rows = zip(labels, *(results[linearized, method, data] for method in COMPARED), strict=True)
    columns = ["Error, coverage: Jacobian → unscented", *(f"`{method}`" for method in COMPARED)]
    replace_section(PAGE, "unscented", markdown_table(columns, list(rows)))


def write_truth(results, data):
    replace_section(PAGE, "truth", results[against_truth, data])
    replace_section(PAGE, "calibration", results[errors_as_states, data])


def write_location():
    results, rows = {}, []
    for name in ("outliers", "level shift"):
        runs = scenarios.location(name, SEED)
        methods = ("kf", "wolf_imq", "pro", "auto")
        scores = {
            method: scoring.run(runs, method, scoring.tuned(runs, method)) for method in methods
        }
        results[name] = runs, scores
        cells = (
            f"{s.error():.1f} / {s.log_score.mean():.1f} / {s.coverage(1):.0%}"
            for s in scores.values()
        )
        rows.append([name, *cells])
    replace_section(PAGE, "location", markdown_table(["", *(f"`{m}`" for m in methods)], rows))
    plots.location(IMAGES / "location.png", results)


def write_tracking(results):
    columns = ["Error", "Log score", "Coverage", "Smoothed error", "Tuned to"]
    tables = [
        markdown_table(
            [name.capitalize().replace("h = i", "H = I"), *columns],
            [[f"`{m}`", *results[track, m, name][0]] for m in METHODS],
        )
        for name in scenarios.TRACKING
    ]
    replace_section(PAGE, "tracking", "\n\n".join(tables))
    errors = {name: {m: results[track, m, name][1] for m in METHODS} for name in scenarios.TRACKING}
    plots.tracking(IMAGES / "tracking.png", errors)


def write_wrong_std(results):
    rows = [[label, *results[wrong_std, label]] for label in WRONG_STD_ROWS]
    replace_section(PAGE, "wrong_std", markdown_table(["True std", *scenarios.WRONG_STD], rows))


def write_lorenz96(results):
    columns = ["", "Mean ‖error‖", "Log score", "Coverage", "Tuned to"]
    rows = [[f"`{method}`", *results[lorenz96, method][0]] for method in METHODS]
    replace_section(PAGE, "lorenz96", markdown_table(columns, rows))
    errors = {method: results[lorenz96, method][1] for method in METHODS}
    plots.lorenz96(IMAGES / "lorenz96.png", errors, scenarios.lorenz96(LORENZ_STEPS, SEED)[1])


def write_recordings(results, data):
    titles = {
        "AIS: median (mean) one-step error, m": AIS_NOISES,
        "AIS: the bad fix moves the ship, m": AIS_NOISES,
        f"Phone: RMS error, m (raw: {recordings.phone_error(data, None, 0):.2f})": PHONE_NOISES,
    }
    titles |= {f"{label}: median one-step error, m": AIS_NOISES for label in GPX}
    tables = [
        markdown_table(
            [title, *(f"noise {noise:g}" for noise in noises)],
            [[f"`{method}`", *results[recorded, method, data][index]] for method in COMPARED],
        )
        for index, (title, noises) in enumerate(titles.items())
    ]
    replace_section(PAGE, "recordings", "\n\n".join(tables))


def run(sections, data):
    if OF_RECORDINGS.intersection(sections) and not data.is_dir():
        print("PROKF_DATA names no folder of recordings, so their tables stay as they are")
        sections = [section for section in sections if section not in OF_RECORDINGS]
    slowest_first = sorted(METHODS, key=lambda m: m not in ("auto", "inverse_wishart", "bernoulli"))
    work = {
        "field_cases": [(rule_cases.table,)],
        "questions": [(questions.table,)],
        "drives": [(questions.drives_table, data)],
        "no_harm": [(no_harm.table, data, SEED)],
        "lorenz96": [(lorenz96, method) for method in slowest_first],
        "tracking": [
            (track, method, name) for method in slowest_first for name in scenarios.TRACKING
        ],
        "wrong_std": [(wrong_std, label) for label in WRONG_STD_ROWS],
        "series": [(series.forecast_tables, data)],
        "alarms": [(series.alarm_tables, data, SEED)],
        "moving": [(forecasting.tables, data)],
        "truth": [(against_truth, data), (errors_as_states, data)],
        "unscented": [(linearized, method, data) for method in COMPARED],
        "recordings": [(recorded, method, data) for method in COMPARED],
    }
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, runtime.configure, (None,)) as pool:
        tasks = {
            pool.submit(*task): task for name in work if name in sections for task in work[name]
        }
        finished = tqdm(as_completed(tasks), "experiments", len(tasks))
        results = {tasks[future]: future.result() for future in finished}
    writers = {
        "location": write_location,
        "tracking": lambda: write_tracking(results),
        "wrong_std": lambda: write_wrong_std(results),
        "lorenz96": lambda: write_lorenz96(results),
        "recordings": lambda: write_recordings(results, data),
        "series": lambda: replace_section(PAGE, "series", results[series.forecast_tables, data]),
        "alarms": lambda: replace_section(PAGE, "alarms", results[series.alarm_tables, data, SEED]),
        "moving": lambda: replace_section(PAGE, "moving", results[forecasting.tables, data]),
        "truth": lambda: write_truth(results, data),
        "unscented": lambda: write_unscented(results, data),
        "field_cases": lambda: replace_section(PAGE, "field_cases", results[rule_cases.table,]),
        "questions": lambda: replace_section(PAGE, "questions", results[questions.table,]),
        "drives": lambda: replace_section(PAGE, "drives", results[questions.drives_table, data]),
        "no_harm": lambda: replace_section(PAGE, "no_harm", results[no_harm.table, data, SEED]),
    }
    for section in sections:
        writers[section]()
