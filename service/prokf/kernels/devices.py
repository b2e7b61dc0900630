"""Chooses the device that steps run on. Run as a module, it checks a known update on one device."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

from prokf.kernels import runtime
from prokf.kernels.float32 import compile_float32
from prokf.kernels.loop import Builder, compile_step
from prokf.kernels.model import build_model
from prokf.record import Kind

PLATFORMS = {"metal": "METAL", "cpu-float32": "cpu"}
"""The JAX platform of each device that runs in float32. `cpu-float32` shows what that precision
does to your data."""
PROBE_SECONDS = 120


def set_up(device: str, cache_dir: Path | None) -> Builder:
    """Configure JAX for a device, and return the function that compiles a step for it."""
    # jax-metal outranks the CPU once it is installed, so the CPU is always named, and first.
    platform = PLATFORMS.get(device, "cpu")
    runtime.configure(cache_dir, "cpu" if platform == "cpu" else f"cpu,{platform}")
    return compile_step if device == "cpu" else partial(compile_float32, jax.devices(platform)[0])


def why_unusable(device: str) -> str | None:
    """Return why a device cannot be used, or None if it can.

    The probe runs in a child process, since a broken plugin can crash the one that loads it.
    """
    command = [sys.executable, "-m", __name__, device]
    try:
        probe = subprocess.run(command, capture_output=True, text=True, timeout=PROBE_SECONDS)
    except subprocess.TimeoutExpired:
        return f"the probe took more than {PROBE_SECONDS} s"
    if probe.returncode < 0:
        return f"the probe crashed with signal {-probe.returncode}"
    if probe.returncode == 0:
        return None
    lines = probe.stderr.strip().splitlines()
    return lines[-1] if lines else "it failed"


def _probe(device: str) -> None:
    """Run one update on the device, and exit with a message if its result is wrong.

    With the identity as prior and noise, and no innovation, PrO's variance y solves y² + y = 1.
    """
    model = build_model(
        {
            "motion": {"type": "random_walk", "axes": 2, "noise": 0.5},
            "sensors": {"probe": {"type": "position", "std": 1}},
            "initial": {"mean": [3, 4], "cov": 0.5, "t": 0},
        }
    )
    row = model.blank_rows(1)
    row["state"] = model.origin
    row["kind"] = Kind.OBSERVE
    row["t"] = 1
    row["sensor"] = 1
    row["y"] = [3, 4]
    kernel = set_up(device, None)(model.shape)
    state = kernel(row)["point"]["state"][0]
    variance = (5**0.5 - 1) / 2
    if not np.allclose(state, [3, 4, variance, 0, variance], atol=1e-4):
        sys.exit(f"a known update came out as {state}")


if __name__ == "__main__":
    try:
        _probe(sys.argv[1])
    except Exception as error:
        sys.exit(" ".join(str(error).split()))
