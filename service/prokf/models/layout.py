"""What the numbers of a state mean, and a reading that is linear in them."""

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    """What a state means. It starts with `blocks` vectors: position, then velocity, and so on."""

    size: int
    axes: int
    blocks: int
    controls: int = 0
    timed: bool = True
    angles: tuple[int, ...] = ()
    ends_in_turn_rate: bool = False
    periodic: bool = False
    """Whether the positions repeat after the motion's number `period`."""
    calibration: int = 0
    """How many states, at the end and counted in `size`, are sensors' errors."""


class LinearReading(NamedTuple):
    """value = matrix x + noise. NaN in `value` is missing."""

    value: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray
