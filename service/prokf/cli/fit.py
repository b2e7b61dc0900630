"""Fit process and sensor noise to a file, and print the spec as JSON."""

import argparse
import json

from prokf.errors import Invalid
from prokf.tables.choices import add_file_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    parser.add_argument("--gaussian", action="store_true", help="make no allowance for outliers")


def run(arguments: argparse.Namespace) -> None:
    from prokf.tables.modelling import fit, starting_spec
    from prokf.tables.recording import load
    from prokf.tables.table import note_to_stderr as note

    if arguments.noise is not None or arguments.std is not None:
        raise Invalid("--noise and --std are what this fits; to score your own, pass --spec")
    recording = load(arguments, note)
    result = fit(recording, starting_spec(recording, arguments), robust=not arguments.gaussian)
    before = "not finite" if result.score_before is None else f"{result.score_before:.4f}"
    note(
        f"log score per reading, over {result.readings:,}: "
        f"{before} before, {result.score_after:.4f} after"
    )
    print(json.dumps(result.spec, indent=2))
