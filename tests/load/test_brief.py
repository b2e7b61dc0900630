import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("wrk"), reason="the load generator wrk is not installed")
def test_the_benchmarks_run():
    command = [sys.executable, "-m", "tests.load", "--brief"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    sections = run.stdout.strip().split("\n\n")
    assert len(sections) == 10
    assert all(re.search(r"^(pass|miss|skipped:) ", part, re.MULTILINE) for part in sections)
