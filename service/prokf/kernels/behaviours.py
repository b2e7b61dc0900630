"""Sensor behaviours: `counter`, `on_change`, `time_std` and `longest_fault`.

A behaviour is a key among the numbers of the sensor that has it, so a kernel holds only the code
that its sensors need. Behaviours run before and after any method's update, in float64.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from msgspec.structs import replace

from prokf import record
from prokf.filters import Filter, Gaussian, Info, Measurement, iekf, kalman
from prokf.filters.base import chosen, map_gaussians
from prokf.filters.linalg import diagonal, matvec, sandwich, total
from prokf.kernels import sensing
from prokf.kernels.sensing import Sensed
from prokf.kernels.shape import AllNumbers, Shape, StoredState
from prokf.kernels.work import BehaviourState, SensorState, Work
from prokf.models import frames
from prokf.spec.motion import BuiltSensor

BEHAVIOUR_KEYS = ("counter", "on_change", "time_std", "longest_fault")
FAR_CHANCE = 1e-3
"""A reading less likely than this is taken for a real change or a fault."""
JUMP_WIDTH = 100.0
"""To let a jump in, the prior's variance is widened by this many times the jump's square."""
DROP_STDS = 5.0
"""How many standard deviations a counter's reading may fall by noise alone."""


def state_size(sensors: Sequence[BuiltSensor]) -> int:
    """Return how many numbers a state stores for behaviours: 0 if no sensor has one."""
    if not any(key in sensor.numbers for sensor in sensors for key in BEHAVIOUR_KEYS):
        return 0
    return len(SensorState._fields) * len(sensors) * max(sensor.model.size for sensor in sensors)


def with_whole_count(shape: Shape, state: np.ndarray, reading: record.Reading) -> record.Reading:
    """Add to a counter's reading what it had counted before it restarted or wrapped.

    This runs on the host. `state` must be one that has just seen the reading.
    """
    table = state[shape.behaviours].reshape(len(SensorState._fields), len(shape.sensors), -1)
    offset = SensorState(*table).offset[reading.sensor, : len(reading.y)]
    return replace(reading, y=reading.y + offset)


def packed_state(work: Work) -> Array:
    """Return what is remembered of the sensors, as the flat numbers that a state stores."""
    return jnp.stack(_state_of(work).sensors).ravel()


def _state_of(work: Work) -> BehaviourState:
    assert work.behaviours is not None
    return work.behaviours


def _sensors_with(key: str, numbers: AllNumbers) -> list[int]:
    return [index for index, own in enumerate(numbers.sensors) if key in own]


def _sensor_state(work: Work, size: int) -> SensorState:
    """Return what is remembered of the first `size` components of the sensor that was read."""
    return SensorState(*(field[work.sensor - 1, :size] for field in _state_of(work).sensors))


def _with_sensor_state(work: Work, sensor: Array | int, applies: Array, **fields: Array) -> Work:
    """Set fields of one sensor's state where `applies` holds. `sensor` counts from 1."""
    state = _state_of(work)
    changed = {}
    for name, value in fields.items():
        old = getattr(state.sensors, name)
        is_own = (np.arange(len(old)) == sensor - 1)[:, None] & applies
        changed[name] = jnp.where(is_own, jnp.resize(1.0 * value, old.shape[1]), old)
    return work._replace(behaviours=state._replace(sensors=state.sensors._replace(**changed)))


def _kinds_with(shape: Shape, work: Work, *keys: str) -> list[tuple[int, Array]]:
    """Return each kind of sensor that has one of these behaviours, and whether it was read."""
    return [
        (kind, sensing.kind_of(shape, work.sensor) == kind + 1)
        for kind, sensed in enumerate(work.sensed)
        if any(key in sensed.numbers for key in keys)
    ]


def _with_sensed(work: Work, kind: int, **changes: Any) -> Work:
    sensed = list(work.sensed)
    sensed[kind] = sensed[kind]._replace(**changes)
    return work._replace(sensed=tuple(sensed))


def _measurement(shape: Shape, work: Work, kind: int) -> Measurement:
    return sensing.measurement_of(shape, kind, work.sensed[kind], work.sensor)


def begin(shape: Shape, work: Work, stored: StoredState) -> Work:
    """Unpack the sensors' stored state into `work`, and hold an `on_change` sensor's reading.

    Such a sensor is silent while its value stays the same, so a step that moves without a reading
    repeats the sensor's last one, with the rates of a kinematic motion set to zero.
    """
    table = stored.behaviours.reshape(len(SensorState._fields), len(shape.sensors), -1)
    states = SensorState(*table)
    mean = stored.estimate.mean
    holding = _sensors_with("on_change", work.numbers)
    if not holding:
        return work._replace(behaviours=BehaviourState(states, mean, jnp.zeros((), bool)))
    index = holding[0]
    axes = shape.layout.axes
    is_held = (work.sensor == 0) & work.moves
    position = jnp.concatenate([stored.geo[:2], mean[2:axes]]) if shape.geodetic else mean[:axes]
    y = jnp.where(states.has_held[index, :axes] > 0, states.held[index, :axes], position)
    kind = next(k for k, indices in enumerate(shape.kinds) if index in indices)
    own = work.sensed[kind]
    held = Sensed(work.numbers.sensors[index], y, work.numbers.noises[index], own.pattern)
    work = _with_sensed(work, kind, **chosen(is_held, held, own)._asdict())

    def stopped(state: Gaussian) -> Gaussian:
        return Gaussian(jnp.where(is_held & frames.rates(shape.layout), 0, state.mean), state.cov)

    trial = work.trial and work.trial._replace(can_place=work.trial.can_place & ~is_held)
    work = work._replace(
        state=map_gaussians(stopped, work.state) if shape.motion.is_kinematic else work.state,
        sensor=jnp.where(is_held, index + 1, work.sensor),
        trial=trial,
        behaviours=BehaviourState(states, mean, is_held),
    )
    for kind, is_read in _kinds_with(shape, work, "on_change"):
        y = jnp.resize(work.sensed[kind].y, (shape.reading_size,))
        work = _with_sensor_state(
            work, index + 1, is_read & ~jnp.isnan(y), has_held=jnp.ones(1), held=y
        )
    return work


def before_update(shape: Shape, method: Filter, work: Work) -> Work:
    """Turn a counter's reading into the whole count, and add the noise of an uncertain time."""
    prior = method.estimate(work.state)
    for kind, is_read in _kinds_with(shape, work, "counter"):
        work = _unwind_counter(shape, work, kind, is_read, prior.mean)
    work = _with_time_error(shape, work, prior)
    return work._replace(behaviours=_state_of(work)._replace(prior=work.state))


def _unwind_counter(shape: Shape, work: Work, kind: int, is_read: Array, mean: Array) -> Work:
    """Replace a counter's reading with the whole count, across restarts and wraps.

    A low reading may be a glitch, so it counts as missing, and the next reading decides.
    """
    numbers, y, noise, _ = work.sensed[kind]
    own = _sensor_state(work, len(y))
    wraps = numbers["counter"]  # the count at which it wraps, or 0 if it restarts instead
    reading = _measurement(shape, work, kind)
    # How far the count that is expected, now and before the step, lies above the reading.
    ahead = -reading.residual_at(mean).value
    behind = -reading.residual_at(_state_of(work).previous_mean).value
    # A fall must show against both the estimate and the last reading, as an estimate may overshoot
    # and the last reading may have been wild. After a retune only the estimate is known.
    fall = jnp.minimum(behind - own.offset, jnp.where(own.has_last > 0, own.last - y, jnp.inf))
    is_low = jnp.where(
        wraps > 0,
        (y == 0) & (jnp.where(own.has_last > 0, own.last, behind) != 0),
        fall > DROP_STDS * jnp.sqrt(diagonal(noise)),
    )
    is_suspect = is_low & (own.is_suspect == 0)
    offset = jnp.where(is_low & ~is_suspect, own.next_offset, own.offset)
    # With no rate known yet, the nearest count may lie behind, where a counter never goes.
    turns = jnp.where(
        own.has_last > 0, ahead / wraps, jnp.maximum(ahead / wraps, behind / wraps + 0.4)
    )
    offset = jnp.where(wraps > 0, wraps * jnp.round(turns), offset)
    counted = jnp.where(is_suspect, jnp.nan, y + offset)

    applies = is_read & jnp.resize(~jnp.isnan(y), (shape.reading_size,))
    work = _with_sensor_state(
        work,
        work.sensor,
        applies,
        has_last=jnp.maximum(own.has_last, ~is_suspect),
        last=jnp.where(is_suspect, own.last, y),
        offset=offset,
        is_suspect=is_suspect,
        next_offset=jnp.maximum(ahead, behind),
    )
    is_missing = is_read & jnp.isnan(counted).all()
    trial = work.trial and work.trial._replace(
        can_place=work.trial.can_place & ~(is_read & is_suspect.any())
    )
    return _with_sensed(work, kind, y=counted)._replace(
        sensor=jnp.where(is_missing, 0, work.sensor),
        flags=work.flags | jnp.where(is_missing, record.MISSING, 0).astype(work.flags.dtype),
        trial=trial,
    )


def _rate_matrix(shape: Shape) -> np.ndarray:
    """Return the matrix that maps a state to how fast each of its components changes."""
    layout = shape.layout
    is_moved = np.arange(layout.size) < layout.axes * (layout.blocks - 1)
    return np.eye(layout.size, k=layout.axes) * is_moved[:, None]


def _with_time_error(shape: Shape, work: Work, prior: Gaussian) -> Work:
    """Add `time_std` to the noise: a reading is off by its error in time times its rate."""
    for kind, _ in _kinds_with(shape, work, "time_std"):
        numbers, _, noise, _ = work.sensed[kind]
        jacobian = _measurement(shape, work, kind).residual_at(prior.mean).jacobian
        moments = prior.cov + prior.mean[:, None] * prior.mean
        spread = sandwich(jacobian, sandwich(jnp.asarray(_rate_matrix(shape)), moments))
        work = _with_sensed(work, kind, noise=noise + numbers["time_std"] ** 2 * spread)
    return work


def _is_far(nis: Array, observed: Array) -> Array:
    limits = scipy.special.chdtri(np.maximum(np.arange(len(observed) + 1), 1), FAR_CHANCE)
    return nis > jnp.asarray(limits)[total(observed.astype(jnp.int32))]


def after_update(shape: Shape, method: Filter, work: Work) -> Work:
    """Set a faulty reading aside, or jump to a real change, overruling the method and the gate.

    A held reading was never sent, so its step is then reported as having no reading.
    """
    is_held = _state_of(work).is_held
    for kind, is_read in _kinds_with(shape, work, "on_change", "longest_fault"):
        reading = _measurement(shape, work, kind)
        before = _state_of(work).prior
        # After a long silence PrO would stay wide, though the value is known.
        is_known = is_held & (method.noise_scale is None)
        is_believed = is_read & (_is_far(work.info.nis, reading.observed) | is_known)
        is_faulty = jnp.zeros((), bool)
        lasted = jnp.zeros(())
        if "longest_fault" in work.sensed[kind].numbers:
            work, is_faulty, is_believed, lasted = _judge_fault(work, kind, is_read, is_believed)
        state = lax.cond(
            is_believed,
            partial(_jump_to_reading, shape, method, before, reading, lasted),
            partial(chosen, is_faulty, before, work.state),
        )
        flags = work.flags & ~record.DOUBTED | record.SURPRISING * ~is_held
        flags = jnp.where(is_faulty | is_believed, flags, work.flags).astype(work.flags.dtype)
        work = work._replace(state=state, flags=flags)
    nothing = jnp.full((), jnp.nan)
    unscored = Info(work.info.innovation * nothing, nothing, nothing, work.info.converged)
    return work._replace(
        info=chosen(is_held, unscored, work.info),
        sensor=jnp.where(is_held, 0, work.sensor),
    )


def _judge_fault(
    work: Work, kind: int, is_read: Array, is_far: Array
) -> tuple[Work, Array, Array, Array]:
    """Decide whether a reading is a fault, or has been far off so long that it is believed.

    Return `work` with the fault noted, whether the reading is set aside, whether it is believed,
    and how long the fault has lasted.
    """
    numbers, y, noise, _ = work.sensed[kind]
    own = _sensor_state(work, len(y))
    innovation = jnp.nan_to_num(work.info.innovation[: len(y)])
    was_faulty = own.is_faulty[0] > 0
    # Noise brings some of a fault's readings near the prediction, so a reading also counts as
    # wrong if its innovation is nearer to the fault's than to zero.
    is_alike = (
        total((2 * innovation - own.fault) * own.fault / jnp.resize(diagonal(noise), y.shape)) > 0
    )
    is_wrong = is_read & (is_far | was_faulty & is_alike)
    began = jnp.where(was_faulty, jnp.minimum(own.fault_t[0], work.t), work.t)
    is_believed = is_wrong & (work.t - began >= numbers["longest_fault"])
    is_faulty = is_wrong & ~is_believed
    fault = jnp.where(was_faulty, (own.fault + innovation) / 2, innovation)
    work = _with_sensor_state(
        work, work.sensor, is_read, is_faulty=is_faulty, fault_t=began, fault=fault
    )
    return work, is_faulty, is_believed, work.t - began


def _jump_to_reading(
    shape: Shape, method: Filter, before: Any, reading: Measurement, lasted: Array
) -> Any:
    """Return the method's state after an update from a prior widened to reach the reading.

    The widening allows for a jump, or for a change of speed `lasted` ago.
    """
    layout = shape.layout
    prior = method.estimate(before)
    value, jacobian, _ = reading.residual_at(prior.mean)
    pull = matvec(jacobian.T, value) * (np.arange(layout.size) < layout.size - layout.calibration)
    jump = pull * total(value**2) / jnp.maximum(total(pull**2), 1e-200)
    rate = matvec(jnp.asarray(_rate_matrix(shape).T), jump) * jnp.where(lasted > 0, 1 / lasted, 0)
    widened = Gaussian(prior.mean, prior.cov + jnp.diag(JUMP_WIDTH * jump**2 + rate**2))
    return method.init(iekf.update(widened, reading)[0])


def widening(
    shape: Shape,
    work: Work,
    prior: Gaussian,
    posterior: Gaussian,
    method_widening: Callable[[Work], Array],
) -> Array:
    """Return the extra process noise that a step amounted to, for the smoother.

    That is `method_widening`, unless a behaviour made the state jump to the reading.
    """
    for kind, _ in _kinds_with(shape, work, "counter"):
        miss = _measurement(shape, work, kind).residual_at(posterior.mean).value
        work = _with_sensed(work, kind, y=work.sensed[kind].y - miss)
    work = _with_time_error(shape, work, prior)
    noise = method_widening(work)
    for kind, is_read in _kinds_with(shape, work, "on_change", "longest_fault"):
        reading = _measurement(shape, work, kind)
        is_far = _is_far(kalman.update(prior, reading)[1].nis, reading.observed)
        jump = jnp.diag(JUMP_WIDTH * (posterior.mean - prior.mean) ** 2)
        noise = jnp.where(is_read & is_far, jump, noise)
    return noise
