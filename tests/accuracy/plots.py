"""The figures of docs/accuracy.md."""

import numpy as np
from matplotlib.figure import Figure

from prokf.filters import METHODS

COLOURS = {method: f"C{index}" for index, method in enumerate(METHODS)}


def location(path, results):
    """`results[scenario]` is the runs and each method's scores."""
    figure = Figure((10, 4.6), dpi=100, layout="constrained")
    grid = figure.subplots(len(results), 4, sharex=True, sharey="row")
    for row, (name, (runs, scores)) in zip(grid, results.items(), strict=True):
        row[0].set_ylabel(name.capitalize())
        for axes, (method, score) in zip(row, scores.items(), strict=True):
            mean, half = score.first_mean[0], 2 * np.sqrt(score.first_variance[0])
            axes.fill_between(
                range(len(mean)), mean - half, mean + half, color=COLOURS[method], alpha=0.25, lw=0
            )
            axes.plot(runs.readings[0], ".", color="0.5", ms=3, label="readings")
            axes.plot(runs.truth[0], "k--", lw=1, label="truth")
            axes.plot(mean, color=COLOURS[method], label="estimate ± 2σ")
            axes.set_title(method)
    grid[0, 0].legend(fontsize=8, loc="lower left")
    figure.supxlabel("Step", fontsize=10)
    figure.savefig(path)


def tracking(path, errors):
    """`errors[scenario][method]` is each run's summed squared error."""
    figure = Figure((11, 3.4), dpi=100, layout="constrained")
    row = figure.subplots(1, len(errors), sharey=True)
    for axes, (name, by_method) in zip(row, errors.items(), strict=True):
        boxes = axes.boxplot(
            [error / 1000 for error in by_method.values()],
            orientation="horizontal",
            tick_labels=list(by_method) if axes is row[0] else None,
            manage_ticks=axes is row[0],
            whis=(5, 95),
            showfliers=False,
            patch_artist=True,
            medianprops={"color": "k"},
        )
        for box, method in zip(boxes["boxes"], by_method, strict=True):
            box.set_facecolor(COLOURS[method])
        axes.set_title(name, fontsize=10)
        axes.set_xlim(0, min(axes.get_xlim()[1], 3 * np.median(by_method["kf"]) / 1000))
        axes.grid(axis="x", alpha=0.3)
    row[0].invert_yaxis()
    figure.supxlabel("Mean squared position error of a run (quartiles, and 5% to 95%)", fontsize=10)
    figure.savefig(path)


def lorenz96(path, errors, is_wrong):
    figure = Figure((10, 3.6), dpi=100, layout="constrained")
    axes, times = figure.subplots(), 0.002 * np.arange(len(is_wrong))
    across = axes.get_xaxis_transform()
    axes.fill_between(
        times, 0, 1, is_wrong, color="0.92", lw=0, transform=across, label="wrong forcing"
    )
    for method, error in errors.items():
        # Tuned, the other baselines all but coincide with kf, so they go under it.
        width, layer = (1.2, 3) if method in ("kf", "pro", "auto") else (0.7, 2)
        axes.plot(times[::20], error[::20], c=COLOURS[method], lw=width, zorder=layer, label=method)
    axes.set(xlabel="Model time", ylabel="‖error‖", xlim=(0, times[-1]), ylim=0)
    figure.legend(loc="outside right center", fontsize=9)
    figure.savefig(path)
