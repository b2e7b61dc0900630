"""What the commands that read a file share. Importing this loads nothing heavy."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from prokf.cli.options import within
from prokf.tables.options import CHOICES, Options
from prokf.waiting import waiting

if TYPE_CHECKING:
    from prokf.tables.inference.recording import Recording


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", default="-", help="default: standard input"
    )

    layout = parser.add_argument_group("reading the file; each is detected if not given")
    layout.add_argument("--format", choices=CHOICES["format"])
    layout.add_argument("--encoding", help="such as cp1251")
    layout.add_argument("--delimiter", help="one character, tab or space")
    layout.add_argument("--decimal", choices=CHOICES["decimal"], metavar="MARK", help=". or ,")
    layout.add_argument("--header", type=int, metavar="LINE", help="its line, or 0 for none")
    layout.add_argument("--sheet", metavar="NAME", help="of a spreadsheet, or a log's kind of row")
    layout.add_argument("--time", metavar="COLUMN", help="a name, a number, DATE,CLOCK or none")
    layout.add_argument("--time-unit", choices=CHOICES["time_unit"])
    layout.add_argument("--date-order", choices=CHOICES["date_order"])
    layout.add_argument("--id", metavar="COLUMN", help="tells tracks apart; A,B; or none")
    layout.add_argument("--lat", metavar="COLUMN")
    layout.add_argument("--lon", metavar="COLUMN")
    layout.add_argument("--place-unit", choices=CHOICES["place_unit"])
    layout.add_argument("--values", metavar="A,B", help="the columns to filter")
    layout.add_argument("--accuracy", metavar="COLUMN", help="each row's std or HDOP; or none")
    layout.add_argument("--params", metavar="A,B", help="each row's own, for the sensor of --spec")
    layout.add_argument("--H", metavar="A,B", help="likewise its matrix, row by row")

    model = parser.add_argument_group("the model; noise that is not given is learned or fitted")
    model.add_argument("--method", metavar="M", help="default: auto if noise is fitted, else pro")
    model.add_argument(
        "--motion", choices=CHOICES["motion"], help="default: series for values, moving for places"
    )
    model.add_argument("--noise", **within(float, 0, 1e30), help="process noise density")
    model.add_argument("--std", **within(float, 1e-30, 1e30), help="of a reading")
    model.add_argument("--spec", metavar="FILE", help="a whole spec as JSON; uses its first sensor")


def options_of(arguments: argparse.Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})


def note(message: str) -> None:
    print(f"prokf: {message}", file=sys.stderr)


def read_input(
    arguments: argparse.Namespace, may_stream: bool = False
) -> "Recording | Iterator[Recording]":
    """A part at a time from a pipe that stays open, if the model needs no fit."""
    from prokf.tables import pipe
    from prokf.tables.inference.recording import load
    from prokf.tables.input import formats
    from prokf.tables.input.stdin import Inlet

    options = options_of(arguments)
    if arguments.file != "-":
        return load(formats.read_file(Path(arguments.file), options, note), options, note)
    is_given = options.spec is not None or None not in (options.noise, options.std)
    is_given |= options.motion in ("series", "moving")
    with waiting("waiting for standard input"):
        inlet = Inlet(sys.stdin.buffer)
    if not inlet.has_ended:
        may_stream = may_stream and pipe.has_lines(inlet.start, options)
        if may_stream and is_given:
            note("the input is still open, so each row is taken as it comes")
            return pipe.recordings(inlet.arrivals(), options, note)
        note("waiting for the end of the input" + "; with --spec there is no need" * may_stream)
    with waiting("waiting for standard input"):
        raw = inlet.whole()
    return load(formats.read_bytes(raw, "standard input", options, note), options, note)
