"""What the stages of a compiled step hand to each other."""

from typing import Any, NamedTuple

from jax import Array

from prokf.filters import Info
from prokf.kernels import gate
from prokf.kernels.sensing import Sensed
from prokf.kernels.shape import AllNumbers


class SensorState(NamedTuple):
    """What `behaviours.py` remembers of a sensor, for each component. It starts as all zeros."""

    has_last: Array
    last: Array
    """A counter's last reading that was not suspect."""
    offset: Array
    """What a counter had counted before it last restarted or wrapped."""
    is_suspect: Array
    """Whether a counter's latest reading fell, which may be a glitch or a restart."""
    next_offset: Array
    """The offset to use if the suspect reading proves to be a restart."""
    has_held: Array
    held: Array
    """The last reading of an `on_change` sensor."""
    is_faulty: Array
    fault_t: Array
    """The time at which the sensor's present fault began."""
    fault: Array
    """The innovation that the fault gives, as a running average."""


class BehaviourState(NamedTuple):
    """What `behaviours.py` carries through one step."""

    sensors: SensorState
    """Each field has a row for each sensor."""
    previous_mean: Array
    """The mean before the step."""
    is_held: Array
    """Whether the step had no reading, and repeats the last one of an `on_change` sensor."""
    prior: Any = None
    """The method's state before the update."""


class Work(NamedTuple):
    """One step in progress: the unpacked row, and the results of the stages so far."""

    state: Any
    """The method's own state."""
    numbers: AllNumbers
    t: Array
    dt: Array
    moves: Array
    """Whether the step applies the motion model."""
    sensor: Array
    """The sensor that was read, counted from 1; 0 if there is nothing to read."""
    sensed: tuple[Sensed, ...]
    """The reading, once for each kind of sensor."""
    u: Array
    """The control input."""
    trial: gate.Trial | None
    """What the gate needs to judge the reading; None unless the track reacquires."""
    flags: Array
    info: Info
    behaviours: BehaviourState | None = None
    """None unless a sensor has a behaviour."""
