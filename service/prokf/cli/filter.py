"""Filter a CSV, TSV, JSON Lines or GPX file, with no server."""

import argparse
import io
import sys
from contextlib import ExitStack
from pathlib import Path

from prokf.errors import Invalid
from prokf.tables.choices import add_file_arguments

PICTURES = (".png", ".svg", ".pdf", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    parser.add_argument("--smooth", action="store_true", help="use later readings too")
    parser.add_argument("-o", "--output", metavar="OUT", help="CSV, or by its name GPX or GeoJSON")
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="PNG",
        help="draw it (default: FILE's name, with .png)",
    )


def run(arguments: argparse.Namespace) -> None:
    from prokf.tables import writers
    from prokf.tables.modelling import choose_model
    from prokf.tables.recording import load
    from prokf.tables.results import estimate
    from prokf.tables.table import note_to_stderr as note

    source, picture = Path("estimates" if arguments.file == "-" else arguments.file), None
    output = Path(arguments.output) if arguments.output not in (None, "-") else None
    if arguments.plot is not None:
        picture = Path(arguments.plot or f"{source.stem}.png")
        if picture.suffix.lower() not in PICTURES:
            raise Invalid(
                f"--plot: got {str(picture)!r}, expected a name ending in one of {PICTURES}"
            )
    if output and output.exists() and source.exists() and output.samefile(source):
        raise Invalid(f"-o: {output} is the input, which would be lost")
    write = writers.MAP_WRITERS.get(output.suffix.lower() if output else "", writers.write_csv)

    with ExitStack() as stack:
        # Claimed first, so that a path that cannot be written fails before the long part.
        targets = [
            path and stack.enter_context(writers.replacing(path)) for path in (output, picture)
        ]
        recording = load(arguments, note)
        model = choose_model(recording, arguments, note)
        if write is not writers.write_csv and not model.shape.geodetic:
            raise Invalid(f"-o: {output} needs latitude and longitude; write CSV instead")
        results = estimate(recording, model, arguments.smooth, note)
        if targets[1]:
            from prokf.tables.plot import draw

            draw(targets[1], recording, results)
            note(f"drew {picture}")
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        file = (
            stack.enter_context(targets[0].open("w", encoding="utf-8"))
            if targets[0]
            else sys.stdout
        )
        write(file, recording, results)
