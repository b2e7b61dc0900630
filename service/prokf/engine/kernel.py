"""A compiled step that takes any number of rows."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.engine import step
from prokf.engine.runtime import compiler_options
from prokf.engine.shape import Shape

MAX_ROWS = 64
BUFFER_NUMBERS = 8192


class Kernel(Protocol):
    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The output of each row. The first row must not be chained."""


class RowLoop:
    """Runs a function over rows in one compiled loop, whose length is an argument.

    So a lone step, a batch of sessions and one session's list share one compile and give the same
    bits. On a CPU vmap gains little, since every row would wait for the slowest solve.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        width: int,
        carried: int,
        chained_column: int,
        small: bool,
    ) -> None:
        """A chained row's first `carried` numbers come from the output before it."""
        self._capacity = max(1, min(MAX_ROWS, BUFFER_NUMBERS // width))
        self._carried, self._chained = carried, chained_column
        self._lock = threading.Lock()
        # JAX takes an aligned buffer without copying it. Its last row holds the count.
        spare = np.zeros((self._capacity + 1) * width + 8)
        skip = -spare.ctypes.data % 64 // 8
        self._buffer = spare[skip : skip + (self._capacity + 1) * width].reshape(-1, width)
        loop = jax.jit(partial(self._loop, function)).lower(self._buffer)
        self._compiled = loop.compile(compiler_options(small))

    def _loop(self, function: Callable[[Array], Array], buffer: Array) -> Array:
        def run_row(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            outputs, last = carry
            row = lax.dynamic_index_in_dim(buffer, index, keepdims=False)
            start = jnp.where((row[self._chained] != 0) & (index > 0), last, row[: self._carried])
            output = traced(jnp.concatenate([start, row[self._carried :]]))
            outputs = lax.dynamic_update_index_in_dim(outputs, output, index, 0)
            return outputs, output[: self._carried]

        traced = jax.jit(function, inline=True)
        width = jax.eval_shape(traced, buffer[0]).size
        empty = jnp.zeros((self._capacity, width)), jnp.zeros(self._carried)
        return lax.fori_loop(0, buffer[-1, 0].astype(jnp.int32), run_row, empty)[0]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        buffer = self._buffer
        parts: list[np.ndarray] = []
        for first in range(0, len(rows), self._capacity):
            count = min(self._capacity, len(rows) - first)
            with self._lock:
                buffer[:count] = rows[first : first + count]
                buffer[-1, 0] = count
                if parts and buffer[0, self._chained]:
                    buffer[0, : self._carried] = parts[-1][-1, : self._carried]
                parts.append(np.asarray(self._compiled(buffer))[:count])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def compile_step(shape: Shape) -> Kernel:
    function = partial(step.step, shape)
    return RowLoop(
        function, step.row_size(shape), shape.state_size, step.chained_column(shape), shape.is_small
    )
