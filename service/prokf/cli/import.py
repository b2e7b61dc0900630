"""Create sessions on a server from the output of `prokf export`."""

import argparse
import json
import sys
from pathlib import Path

from prokf.cli.options import add_server_options
from prokf.errors import Invalid
from prokf.waiting import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="JSON Lines, or - for standard input")
    add_server_options(parser)


@waiting("importing sessions")
def run(arguments: argparse.Namespace) -> int:
    """A session that cannot be imported is reported, and the rest go on."""
    from prokf_client import Client, ConflictError, InvalidError

    try:
        source = sys.stdin.buffer if arguments.file == "-" else Path(arguments.file).open("rb")  # noqa: SIM115
    except OSError as error:
        raise Invalid(f"{arguments.file}: {error.strerror}") from None
    imported = failures = 0
    with source as lines, Client(arguments.url) as client:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                if not isinstance(export := json.loads(line), dict):
                    raise ValueError("expected a JSON object")
                client.import_session(export)
                imported += 1
            except (ValueError, ConflictError, InvalidError) as error:
                print(f"prokf import: line {number}: {error}", file=sys.stderr)
                failures += 1
    print(f"imported {imported} sessions, refused {failures}", file=sys.stderr)
    return int(failures > 0)
