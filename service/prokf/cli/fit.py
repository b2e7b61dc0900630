"""Fit process and sensor noise to a file, and print the spec as JSON."""

import argparse
import json

from prokf.cli.file_flags import add_file_arguments, note, options_of, read_input
from prokf.waiting import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    parser.add_argument("--gaussian", action="store_true", help="make no allowance for outliers")


@waiting("loading libraries")
def run(arguments: argparse.Namespace) -> None:
    from prokf.tables.inference.modelling import fit_recording
    from prokf.tables.inference.recording import Recording

    recording = read_input(arguments)
    assert isinstance(recording, Recording)
    with waiting("fitting the noise"):
        result = fit_recording(recording, options_of(arguments), not arguments.gaussian, note)
    print(json.dumps(result.spec, indent=2))
