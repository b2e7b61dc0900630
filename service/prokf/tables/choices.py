"""The flags of the commands that read a file. Importing this loads nothing heavy."""

import argparse

from prokf.cli.options import within

MOTIONS = ("random_walk", "constant_velocity", "constant_acceleration", "coordinated_turn")


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", default="-", help="default: standard input"
    )

    layout = parser.add_argument_group("reading the file; each is detected if not given")
    layout.add_argument("--format", choices=("csv", "jsonl", "gpx"))
    layout.add_argument("--encoding", help="such as cp1251")
    layout.add_argument("--delimiter", help="one character, tab or space")
    layout.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    layout.add_argument("--header", type=int, metavar="LINE", help="its line, or 0 for none")
    layout.add_argument("--time", metavar="COLUMN", help="a name, a number, DATE,CLOCK or none")
    layout.add_argument("--time-unit", choices=("s", "ms", "us", "ns", "min", "h", "d"))
    layout.add_argument("--date-order", choices=("dmy", "mdy"))
    layout.add_argument("--id", metavar="COLUMN", help="tells tracks apart; or none")
    layout.add_argument("--lat", metavar="COLUMN")
    layout.add_argument("--lon", metavar="COLUMN")
    layout.add_argument("--values", metavar="A,B", help="the columns to filter")

    model = parser.add_argument_group("the model; noise that is not given is fitted")
    model.add_argument("--method", metavar="M", help="default: auto if noise is fitted, else pro")
    model.add_argument("--motion", choices=MOTIONS)
    model.add_argument("--noise", **within(float, 0, 1e30), help="process noise density")
    model.add_argument("--std", **within(float, 1e-30, 1e30), help="of a reading")
    model.add_argument("--spec", metavar="FILE", help="a whole spec as JSON; uses its first sensor")
