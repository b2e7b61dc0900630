"""Collects figures and targets, prints them, and writes them into the docs."""

import operator
from pathlib import Path

import numpy as np

from tests.pages import markdown_table, replace_section

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
COMPARE = {"≤": operator.le, "≥": operator.ge, "<": operator.lt}
FEWEST_FOR_A_MARGIN = 15


class Rounds:
    """Measurements taken in turns, so that a machine's moods hit all of them alike."""

    def __init__(self, rounds, **measurements):
        self._samples = {name: [] for name in measurements}
        names = list(measurements)
        for _ in range(rounds):
            for name in names:
                self._samples[name].append(measurements[name]())
            names.reverse()  # so that none always runs in the wake of the same rival

    def medians(self):
        return {name: np.median(samples, axis=0) for name, samples in self._samples.items()}

    def ratio(self, name, rival, field=None):
        """Taken within each round, since a machine's speed drifts from one round to the next."""
        ours, theirs = (
            [getattr(sample, field) if field else sample for sample in self._samples[key]]
            for key in (name, rival)
        )
        return Ratio(np.divide(ours, theirs))


class Ratio(float):
    """The median of the rounds' ratios. With enough rounds, `margin` is half its 95% interval."""

    def __new__(cls, ratios):
        ratio = super().__new__(cls, np.median(ratios))
        ratio.margin = None
        if len(ratios) >= FEWEST_FOR_A_MARGIN:
            resampled = np.random.default_rng(0).choice(ratios, (2000, len(ratios)))
            ratio.margin = np.ptp(np.percentile(np.median(resampled, axis=1), [2.5, 97.5])) / 2
        return ratio


class Report:
    """Targets, and whatever names the released commit, are printed but not published."""

    def __init__(self, *figure_columns):
        self.columns, self.figures, self.ratios = figure_columns, [], []

    def figure(self, name, *values):
        self.figures.append([name, *(f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in values)])
        print("  ", *self.figures[-1], sep="  ", flush=True)

    def ratio(self, name, value, unit="×", verdict="", target=""):
        assert np.isfinite(value)
        text = (f"{value:,.2f}" if unit == "×" else f"{value:,.0f}") + unit
        if (margin := getattr(value, "margin", None)) is not None:
            text += f" ± {max(margin, 0.01):.2f}"
        self.ratios.append([name, text])
        print(f"{verdict:5}{name}: {self.ratios[-1][1]} {target}", flush=True)

    def target(self, name, value, comparison, bound, unit="×"):
        verdict = "pass" if COMPARE[comparison](value, bound) else "miss"
        self.ratio(name, value, unit, verdict, f"({comparison} {bound:g}{unit})")

    def write(self, section):
        tables = []
        for columns, rows in ((("Measure", ""), self.ratios), (self.columns, self.figures)):
            if rows := [row for row in rows if "release" not in row[0]]:
                padded = [row + [""] * (len(columns) - len(row)) for row in rows]
                tables.append(markdown_table(columns, padded))
        replace_section(PAGE, section, "\n\n".join(tables))
