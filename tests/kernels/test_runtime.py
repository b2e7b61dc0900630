import os
import subprocess
import sys


def test_blas_is_limited_though_numpy_was_loaded_first():
    code = """
import numpy, scipy.linalg, threadpoolctl
threadpoolctl.threadpool_limits(4)
from prokf.engine.runtime import configure
configure(None)
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    env = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "{1}\n"
