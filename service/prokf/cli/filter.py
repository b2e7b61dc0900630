"""Filter a file, with no server."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from prokf.cli.file_flags import add_file_arguments, note, options_of, read_input
from prokf.errors import Invalid
from prokf.tables.options import Options
from prokf.waiting import waiting

if TYPE_CHECKING:
    from prokf.tables.inference.recording import Recording

PICTURES = (".png", ".svg", ".pdf", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    parser.add_argument("--smooth", action="store_true", help="use later readings too")
    parser.add_argument(
        "--forecast",
        type=float,
        metavar="SECONDS",
        help="add rows so far past the end of each track, with 95%% intervals",
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="CSV, or by its name TSV, Parquet, GPX or GeoJSON"
    )
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="PNG",
        help="draw it (default: FILE's name, with .png)",
    )


def run(arguments: argparse.Namespace) -> None:
    with waiting("loading libraries"):
        parts = _filter_whole(arguments)
    if parts is not None:
        _follow(parts, options_of(arguments), _paths(arguments)[0])


def _filter_whole(arguments: argparse.Namespace) -> "Iterator[Recording] | None":
    """Or gives the parts of a stream, which has no whole."""
    from prokf.tables.inference.modelling import starting_spec
    from prokf.tables.inference.recording import Recording
    from prokf.tables.output import writing
    from prokf.tables.pipeline import filter_recording

    output, picture = _paths(arguments)
    options, write = options_of(arguments), writing.writer_for(output, note)
    forecast = arguments.forecast
    if forecast is not None and write is writing.write_gpx:
        raise Invalid("--forecast: GPX cannot tell it from the track; write CSV or GeoJSON instead")
    may_stream = write is writing.write_csv and not (
        arguments.smooth or picture or forecast is not None
    )
    recording = read_input(arguments, may_stream)
    if not isinstance(recording, Recording):
        return recording
    with ExitStack() as stack:
        # Claimed first, so that a path that cannot be written fails before the long part.
        targets = [
            path and stack.enter_context(writing.replacing(path)) for path in (output, picture)
        ]
        is_geodetic = starting_spec(recording, options).get("frame") == "wgs84"
        writing.check_writable(write, recording, is_geodetic)
        recording, _, results = filter_recording(
            recording, options, arguments.smooth, note, forecast
        )
        if targets[1]:
            from prokf.tables.output.plot import draw

            with waiting("drawing"):
                draw(recording, results, recording.values).savefig(targets[1])
            note(f"drew {picture}")
        file = stack.enter_context(targets[0].open("wb")) if targets[0] else sys.stdout.buffer
        with waiting("writing the estimates"):
            write(file, recording, results, note)
            file.flush()
    return None


def _paths(arguments: argparse.Namespace) -> tuple[Path | None, Path | None]:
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
    return output, picture


def _follow(parts: "Iterator[Recording]", options: Options, output: Path | None) -> None:
    """A stream has no end to wait for, so its rows go straight to the output."""
    from prokf.tables.inference.modelling import choose_model
    from prokf.tables.live import LiveFilter
    from prokf.tables.output.writing import write_csv

    live = None
    with ExitStack() as stack:
        for part in parts:
            if is_first := live is None:
                live = LiveFilter(choose_model(part, options, note), note)
                try:
                    file = stack.enter_context(output.open("wb")) if output else sys.stdout.buffer
                except OSError as error:
                    raise Invalid(f"cannot write {output}: {error.strerror}") from None
            assert live
            write_csv(file, part, live.estimate(part), note, header=is_first)
            file.flush()
