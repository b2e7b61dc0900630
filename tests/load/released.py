"""A released commit, taken from git, to be run beside this checkout."""

import os
import subprocess
from pathlib import Path

LATEST = "f7a3f1d"


def released_env(folder, commit=LATEST):
    """The environment in which `python -m prokf` is the release, or None if git lacks it."""
    copy = Path(folder) / f"released-{commit}"
    if not copy.is_dir():
        command = ["git", "archive", commit, "service", "clients"]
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
