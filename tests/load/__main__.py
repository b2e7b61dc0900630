"""`make bench`. Run it on a machine that is doing nothing else."""

import argparse
import tempfile
from pathlib import Path

from prokf.kernels import runtime
from tests.load import (
    against_release,
    bridge,
    bulk,
    files,
    fleet,
    kernels,
    memory,
    real,
    service,
    starts,
)

PUBLISHED = ("starts", "files", "kernels", "service", "bulk", "real", "bridge", "fleet", "memory")
SECTIONS = (*PUBLISHED, "release")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
parser.add_argument("--brief", action="store_true", help="only check that everything runs")
parser.add_argument("--write", action="store_true", help="update docs/performance.md")
arguments = parser.parse_args()

runtime.configure(None)
with tempfile.TemporaryDirectory(dir="/tmp") as name:
    runs = {
        "starts": lambda: starts.run(Path(name), arguments.brief),
        "files": lambda: files.run(Path(name), arguments.brief),
        "kernels": lambda: kernels.run(arguments.brief),
        "service": lambda: service.run(Path(name), arguments.brief, arguments.write),
        "bulk": lambda: bulk.run(Path(name), arguments.brief),
        "real": lambda: real.run(Path(name), arguments.brief),
        "bridge": lambda: bridge.run(Path(name), arguments.brief),
        "fleet": lambda: fleet.run(Path(name), arguments.brief),
        "release": lambda: against_release.run(Path(name), arguments.brief),
        "memory": lambda: memory.run(Path(name), arguments.brief),
    }
    for section in arguments.only:
        print(f"\n{section}", flush=True)
        report = runs[section]()
        if arguments.write and section in PUBLISHED:
            report.write(section)
