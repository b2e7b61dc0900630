"""The step on a device that has no float64, such as an Apple GPU.

Prediction and update run there, batched by vmap. Time, geodesy and the stored state stay in
float64 on the CPU.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from typing import Any

import jax
import numpy as np

from prokf.kernels import step
from prokf.kernels.loop import Buffer, Kernel, StopCheck, compile_step
from prokf.kernels.rows import column
from prokf.kernels.shape import Shape

ROWS = 64


def without_x64() -> AbstractContextManager[None]:
    """Return a context in which constants are float32 too. JAX 0.5 has this switch elsewhere."""
    module: Any = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
    return module.enable_x64(False)


def cast(tree: Any, dtype: type) -> Any:
    def convert(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype) if array.dtype.kind == "f" else array

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def _batched(function: Callable[..., Any], device: jax.Device, dtype: type) -> Callable[..., Any]:
    compiled = jax.jit(jax.vmap(function))

    def run(*arguments: Any) -> Any:
        with without_x64() if dtype is np.float32 else nullcontext():
            return compiled(*jax.device_put(cast(arguments, dtype), device))

    return run


class Float32Step(Kernel):
    def __init__(self, shape: Shape, device: jax.Device) -> None:
        on_cpu = partial(_batched, device=jax.devices("cpu")[0], dtype=np.float64)
        self._unpack = on_cpu(partial(step.unpack, shape))
        self._pack = on_cpu(partial(step.pack, shape))
        self._stages = [
            (_batched(run, device, np.float32) if filters else on_cpu(run), filters)
            for run, filters in step.stages(shape)
        ]
        self.output = shape.output
        self._width = shape.row.itemsize // 8
        self._carried = column(shape.row, "chained")
        self._step(np.zeros((1, self._width)))  # compiles every stage

    def _step(self, rows: np.ndarray) -> np.ndarray:
        work, geo = self._unpack(np.resize(rows, (ROWS, rows.shape[1])))
        for run, filters in self._stages:
            if filters:
                # The rest, such as a latitude, must not pass through float32.
                done = run(work)
                work = work._replace(state=done.state, info=done.info, flags=done.flags)
            else:
                work, geo = run(work, geo)
        return np.asarray(self._pack(work, geo))[: len(rows)]

    def run(self, rows: Buffer, check_stop: StopCheck | None = None) -> bytearray:
        """Run chained rows in waves: every chain's first row, then every second row, and so on."""
        table = np.frombuffer(rows).reshape(-1, self._width).copy()
        outputs = np.zeros((len(table), self.output.itemsize // 8))
        is_chained = np.r_[False, table[1:, self._carried] != 0, False]
        wave = np.flatnonzero(~is_chained[: len(table)])
        while len(wave):
            for first in range(0, len(wave), ROWS):
                if check_stop is not None:
                    check_stop()
                part = wave[first : first + ROWS]
                outputs[part] = self._step(table[part])
            wave = wave[is_chained[wave + 1]] + 1
            table[wave, : self._carried] = outputs[wave - 1, : self._carried]
        return bytearray(outputs.data)


def compile_float32(device: jax.Device, shape: Shape) -> Kernel:
    """Compile a step for the device, or for the CPU if it needs LAPACK or, as `series`, float64."""
    fits = shape.is_small and not shape.motion.learns_sensors
    return Float32Step(shape, device) if fits else compile_step(shape)
