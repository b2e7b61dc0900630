"""`make experiments`: the paper's experiments and ours, written into docs/accuracy.md."""

import argparse
import os
from pathlib import Path

from prokf.kernels import runtime
from tests.accuracy import experiments

if __name__ == "__main__":
    sections = experiments.SECTIONS
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Sections: {', '.join(sections)}")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, metavar="SECTION")
    runtime.configure(None)
    data = os.environ.get("PROKF_DATA") or Path(__file__).parents[3] / "shared" / "data"
    experiments.run(parser.parse_args().only, Path(data))
