"""The `prokf` command. Each command module keeps its heavy imports inside `run`."""

import argparse
import atexit
import gc
import os
import sys
from importlib import import_module
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

from prokf.errors import Refusal

COMMANDS: tuple[str, ...] = (
    "serve",
    "key",
    "filter",
    "fit",
    "replay",
    "bridge",
    "demo",
    "export",
    "import",
)


def main(argv: list[str] | None = None) -> int:
    is_program = argv is None
    if argv is None:
        argv = sys.argv[1:]
        _spare_the_collector()
    parser = argparse.ArgumentParser(
        prog="prokf", description="Noisy readings in, estimates with honest uncertainty out."
    )
    parser.add_argument("--version", action="version", version=f"prokf {version('prokf')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in argv[:1] if argv and argv[0] in COMMANDS else COMMANDS:
        module = import_module(f"prokf.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        if is_program and arguments.command in ("filter", "fit", "replay"):
            _spare_arrow_pandas()
        return int(arguments.run(arguments) or 0)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader (`head`, say) has what it wanted; keep the final flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        # Only some commands need the SDK, which takes a while to import.
        from prokf_client import ProkfError

        if not isinstance(error, Refusal | ProkfError):
            raise
        print(f"prokf {arguments.command}: {error}", file=sys.stderr)
        return 2


def _spare_the_collector() -> None:
    """Imports make many objects and no garbage, so it would walk them in vain, and at exit too."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _spare_arrow_pandas() -> None:
    """Arrow looks for pandas once, to know its series. Files hold none, and the import is slow."""

    def refuse(name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)

    finder: Any = SimpleNamespace(find_spec=refuse)
    sys.meta_path.insert(0, finder)
    try:
        import_module("pyarrow").array([])
    finally:
        sys.meta_path.remove(finder)
