"""The released commit, taken from git, to be run beside this checkout."""

import os
import subprocess
from pathlib import Path

COMMIT = "f150b81"


def released_env(folder):
    """The environment in which `python -m prokf` is the release, or None if git lacks it."""
    copy = Path(folder) / "released"
    if not copy.is_dir():
        command = ["git", "archive", COMMIT, "service", "clients"]
        try:
            archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
        except FileNotFoundError:
            return None
        if archive.returncode:
            return None
        copy.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", copy], input=archive.stdout, check=True)
    paths = (str(copy / part) for part in ("service", "clients/python"))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
