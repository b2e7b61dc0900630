"""Make or revoke a key, in a file for `prokf serve --keys`."""

import argparse
import re
import sys
from datetime import UTC, datetime
from pathlib import Path

from prokf.cli.options import add_option, within
from prokf.errors import Invalid

TERMS = ("prefix", "read_only", "expires", "rate", "max_sessions")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The new key is printed once. The file gets only its hash."
    parser.add_argument("name", metavar="NAME", help="what logs and metrics call the key")
    add_option(parser, "--keys", type=Path, metavar="FILE", help="the key file; made if missing")
    # These take no variables: PROKF_MAX_SESSIONS, for one, is the server's limit.
    add = parser.add_argument
    add("--prefix", help="reach only the sessions whose ids start so, such as acme:")
    add("--read-only", action="store_true", default=None, help="change nothing")
    add("--expires", type=_moment, metavar="ISO_TIME", help="UTC if it has no offset")
    add("--rate", **within(float, 1e-6, 1e12), help="steps a second, on each worker")
    add("--max-sessions", **within(int, 0, 2**40), help="the most sessions under its prefix")
    add("--revoke", action="store_true", help="remove the key of this name")


def run(arguments: argparse.Namespace) -> None:
    from prokf.keys import file

    if arguments.keys is None:
        raise Invalid("--keys: name the key file, here or in PROKF_KEYS")
    terms = {name: value for name in TERMS if (value := getattr(arguments, name)) is not None}
    if arguments.revoke:
        if terms:
            raise Invalid(f"--revoke: cannot go with --{next(iter(terms)).replace('_', '-')}")
        return file.revoke(arguments.keys, arguments.name)
    # An empty --prefix is refused: from an unset variable, it would open every session.
    for flag, text in (("NAME", arguments.name), ("--prefix", arguments.prefix)):
        if text is not None and not re.match(file.NAME_PATTERN, text):
            raise Invalid(
                f"{flag}: got {text[:200]!r}, expected 1 to {file.LONGEST_PREFIX} letters, "
                "digits and _ . : @ -"
            )
    print(file.add(arguments.keys, arguments.name, **terms))
    if arguments.expires and arguments.expires <= datetime.now(UTC):
        print("prokf key: --expires is in the past, so this key opens nothing", file=sys.stderr)
    return None


def _moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"got {text!r}, expected a time such as 2030-01-31T12:00:00Z"
        ) from None
