"""Collects figures and targets, prints them, and writes them into the docs."""

import operator
from pathlib import Path

import numpy as np

from tests.pages import markdown_table, replace_section

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
COMPARE = {"≤": operator.le, "≥": operator.ge, "<": operator.lt}


class Rounds:
    """Measurements taken in turns, so that a machine's moods hit all of them alike."""

    def __init__(self, rounds, **measurements):
        self._samples = {name: [] for name in measurements}
        for _ in range(rounds):
            for name, measure in measurements.items():
                self._samples[name].append(measure())

    def medians(self):
        return {name: np.median(samples, axis=0) for name, samples in self._samples.items()}

    def ratio(self, name, rival, field=None):
        """Taken within each round, since a machine's speed drifts from one round to the next."""
        ours, theirs = (
            [getattr(sample, field) if field else sample for sample in self._samples[key]]
            for key in (name, rival)
        )
        return float(np.median(np.divide(ours, theirs)))


class Report:
    def __init__(self, *figure_columns):
        self.columns, self.figures, self.targets = figure_columns, [], []

    def figure(self, name, *values):
        self.figures.append([name, *(f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in values)])
        print("  ", *self.figures[-1], sep="  ", flush=True)

    def target(self, name, value, comparison, bound, unit="×"):
        assert np.isfinite(value)
        verdict = "pass" if COMPARE[comparison](value, bound) else "**miss**"
        measured = f"{value:,.2f}" if unit == "×" else f"{value:,.0f}"
        self.targets.append([name, f"{comparison} {bound:g}{unit}", measured + unit, verdict])
        print(f"{verdict.strip('*'):5}{name}: {measured}{unit} ({self.targets[-1][1]})", flush=True)

    def write(self, section):
        tables = [
            (("Measure", "Target", "Measured", ""), self.targets),
            (self.columns, self.figures),
        ]
        replace_section(PAGE, section, "\n\n".join(markdown_table(*table) for table in tables))
