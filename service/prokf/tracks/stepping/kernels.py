"""Where stepping gets its compiled kernels from, which differs between server and library."""

from collections.abc import Callable
from typing import Any, NamedTuple

from prokf.kernels.loop import Builder, Kernel, StopCheck
from prokf.kernels.shape import Shape
from prokf.kernels.smoother import compile_smoother


class Kernels(NamedTuple):
    """A source of compiled kernels."""

    of: Callable[[Builder, Any], Kernel]
    """Returns the kernel that a builder makes of a shape, from a cache where it can."""
    builder: Builder
    """The builder of step kernels, for the device that was chosen."""
    check_stop: StopCheck = lambda: None
    """The stop check that these kernels call between rows."""

    def step(self, shape: Shape) -> Kernel:
        return self.of(self.builder, shape)

    def smoother(self, shape: Shape) -> Kernel:
        return self.of(compile_smoother, shape)
