import os
import subprocess
import sys

import pytest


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


def test_a_fit_limits_the_blas_that_scipy_loads_late():
    code = """
import threadpoolctl
from prokf.tables.inference.modelling import one_thread
with one_thread(with_scipy=False):
    pass
with one_thread():
    import scipy.optimize
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "{1}\n"


@pytest.mark.parametrize(
    "modules", ["prokf.api.app, prokf.cli.serve", "prokf.cli.filter, prokf.tables.pipeline"]
)
def test_a_start_leaves_slow_imports_until_they_are_needed(modules):
    code = f"import sys, prokf.cli.main, {modules}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    slow = {"scipy.special", "scipy.linalg", "scipy.optimize", "matplotlib", "httpx"}
    assert not loaded & slow
