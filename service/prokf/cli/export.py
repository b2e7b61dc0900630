"""Write a server's sessions to standard output, one JSON object a line."""

import argparse
import json
import sys

from prokf.cli.options import add_server_options
from prokf.waiting import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_server_options(parser)
    parser.add_argument("--prefix", default="", help="only sessions whose id starts so")


@waiting("exporting sessions")
def run(arguments: argparse.Namespace) -> int:
    from prokf_client import Client, ConflictError, NotFoundError

    failures = 0
    with Client(arguments.url) as client:
        for name in client.sessions(arguments.prefix, cov=False):
            try:
                print(json.dumps(client.session(name).export()))
            except NotFoundError:
                continue  # it expired after it was listed
            except ConflictError as error:
                print(f"prokf export: {name}: {error}", file=sys.stderr)
                failures += 1
    return int(failures > 0)
