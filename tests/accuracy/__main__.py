"""`make experiments`: the paper's experiments, written into docs/accuracy.md."""

import argparse
import os
from pathlib import Path

from prokf.kernels import runtime
from tests.accuracy import experiments

SECTIONS = ("location", "tracking", "wrong_std", "recordings", "lorenz96")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    runtime.configure(None)
    data = os.environ.get("PROKF_DATA") or Path(__file__).parents[3] / "shared" / "data"
    experiments.run(parser.parse_args().only, Path(data))
