"""Sensors that are more than noisy: `counter`, `on_change`, `time_std` and `longest_fault`.

Each is a number of the sensor that has it, so a kernel holds only the code that its sensors need.
They work around any method's update, in float64.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from prokf.kernels.work import Work
from prokf.models import frames
from prokf.spec.motion import BuiltSensor

KEYS = ("counter", "on_change", "time_std", "longest_fault")
FAR_CHANCE = 1e-3
"""A reading less likely than this is a change, or a fault."""
JUMP_WIDTH = 100.0
"""Times its square: the variance with which a jump is let in."""
DROP_STDS = 5.0
"""A counter may fall so far by noise alone."""


class SensorState(NamedTuple):
    """What is remembered of a sensor, by component. All zeros is nothing yet."""

    has_last: Array
    last: Array
    """A counter's last sound reading."""
    offset: Array
    """What it had counted before it last started again."""
    is_suspect: Array
    next_offset: Array
    """The offset, should the suspect reading prove to be a new start."""
    has_held: Array
    held: Array
    is_faulty: Array
    fault_t: Array
    fault: Array
    """The innovation that the fault gives."""


class Habits(NamedTuple):
    """What a step carries for this module."""

    sensors: SensorState
    """Each field has a row for each sensor."""
    previous: Array
    """The mean before the step."""
    is_held: Array
    """Whether the step had no reading, and repeats that of an `on_change` sensor."""
    prior: Any = None
    """The method's state before the update."""


def state_size(sensors: Sequence[BuiltSensor]) -> int:
    """Of what is remembered in a state: 0 unless a sensor has a habit."""
    if not any(key in sensor.numbers for sensor in sensors for key in KEYS):
        return 0
    return len(SensorState._fields) * len(sensors) * max(sensor.model.size for sensor in sensors)


def counted_on(shape: Shape, state: np.ndarray, reading: record.Reading) -> record.Reading:
    """On the host: a counter's reading as the whole count, by the state that has just seen it."""
    table = state[shape.habits].reshape(len(SensorState._fields), len(shape.sensors), -1)
    offset = SensorState(*table).offset[reading.sensor, : len(reading.y)]
    return replace(reading, y=reading.y + offset)


def _having(key: str, numbers: AllNumbers) -> list[int]:
    return [index for index, own in enumerate(numbers.sensors) if key in own]


def _own(work: Work, size: int) -> SensorState:
    return SensorState(*(field[work.sensor - 1, :size] for field in work.habits.sensors))


def _remembering(work: Work, sensor: Any, applies: Array, **fields: Array) -> Work:
    states, changed = work.habits.sensors, {}
    for name, value in fields.items():
        old = getattr(states, name)
        is_own = (np.arange(len(old)) == sensor - 1)[:, None] & applies
        changed[name] = jnp.where(is_own, jnp.resize(1.0 * value, old.shape[1]), old)
    return work._replace(habits=work.habits._replace(sensors=states._replace(**changed)))


def _each_kind(shape: Shape, work: Work, *keys: str) -> list[tuple[int, Array]]:
    """The kinds of sensor that have one of these numbers, and whether each is the one read."""
    return [
        (kind, sensing.kind_of(shape, work.sensor) == kind + 1)
        for kind, sensed in enumerate(work.sensed)
        if any(key in sensed.numbers for key in keys)
    ]


def _with_sensed(work: Work, kind: int, **changes: Any) -> Work:
    sensed = list(work.sensed)
    sensed[kind] = sensed[kind]._replace(**changes)
    return work._replace(sensed=tuple(sensed))


def _reading(shape: Shape, work: Work, kind: int) -> Measurement:
    return sensing.measurement_of(shape, kind, work.sensed[kind], work.sensor)


def begin(shape: Shape, work: Work, stored: StoredState) -> Work:
    """Unpacks what is remembered. In a silence, an `on_change` sensor's last reading is read."""
    table = stored.habits.reshape(len(SensorState._fields), len(shape.sensors), -1)
    states, mean = SensorState(*table), stored.estimate.mean
    if not (holding := _having("on_change", work.numbers)):
        return work._replace(habits=Habits(states, mean, jnp.zeros((), bool)))
    index, axes, is_held = holding[0], shape.layout.axes, (work.sensor == 0) & work.moves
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
        habits=Habits(states, mean, is_held),
    )
    for kind, is_read in _each_kind(shape, work, "on_change"):
        y = jnp.resize(work.sensed[kind].y, (shape.reading_size,))
        work = _remembering(work, index + 1, is_read & ~jnp.isnan(y), has_held=jnp.ones(1), held=y)
    return work


def before_update(shape: Shape, method: Filter, work: Work) -> Work:
    """Unwinds a counter's reading, and adds the noise of an uncertain time."""
    prior = method.estimate(work.state)
    for kind, is_read in _each_kind(shape, work, "counter"):
        work = _counted(shape, work, kind, is_read, prior.mean)
    work = _with_time_error(shape, work, prior)
    return work._replace(habits=work.habits._replace(prior=work.state))


def _counted(shape: Shape, work: Work, kind: int, is_read: Array, mean: Array) -> Work:
    """A reading that may be a glitch counts as missing, and the next one decides."""
    numbers, y, noise, _ = work.sensed[kind]
    own, wraps, reading = _own(work, len(y)), numbers["counter"], _reading(shape, work, kind)
    ahead = -reading.residual_at(mean).value
    behind = -reading.residual_at(work.habits.previous).value
    # A fall must show against both, as the last reading may have been wild and an estimate may
    # overshoot. After a retune only the estimate is known.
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
    work = _remembering(
        work,
        work.sensor,
        applies,
        has_last=jnp.maximum(own.has_last, ~is_suspect),
        last=jnp.where(is_suspect, own.last, y),
        offset=offset,
        is_suspect=is_suspect,
        next_offset=jnp.maximum(ahead, behind),
    )
    is_void = is_read & jnp.isnan(counted).all()
    trial = work.trial and work.trial._replace(
        can_place=work.trial.can_place & ~(is_read & is_suspect.any())
    )
    return _with_sensed(work, kind, y=counted)._replace(
        sensor=jnp.where(is_void, 0, work.sensor),
        flags=work.flags | jnp.where(is_void, record.MISSING, 0).astype(work.flags.dtype),
        trial=trial,
    )


def _rates(shape: Shape) -> np.ndarray:
    """The matrix that gives how fast each state changes."""
    layout = shape.layout
    is_moved = np.arange(layout.size) < layout.axes * (layout.blocks - 1)
    return np.eye(layout.size, k=layout.axes) * is_moved[:, None]


def _with_time_error(shape: Shape, work: Work, prior: Gaussian) -> Work:
    """A reading from a moment sooner or later is off by that moment times its rate of change."""
    for kind, _ in _each_kind(shape, work, "time_std"):
        numbers, _, noise, _ = work.sensed[kind]
        jacobian = _reading(shape, work, kind).residual_at(prior.mean).jacobian
        moments = prior.cov + prior.mean[:, None] * prior.mean
        spread = sandwich(jacobian, sandwich(jnp.asarray(_rates(shape)), moments))
        work = _with_sensed(work, kind, noise=noise + numbers["time_std"] ** 2 * spread)
    return work


def _is_far(nis: Array, observed: Array) -> Array:
    limits = scipy.special.chdtri(np.maximum(np.arange(len(observed) + 1), 1), FAR_CHANCE)
    return nis > jnp.asarray(limits)[total(observed.astype(jnp.int32))]


def after_update(shape: Shape, method: Filter, work: Work) -> Work:
    """Sets a fault's reading aside, and follows a change, whatever the method and the gate did."""
    for kind, is_read in _each_kind(shape, work, "on_change", "longest_fault"):
        reading, before = _reading(shape, work, kind), work.habits.prior
        # After a long silence PrO would stay wide, though the value is known.
        is_known = work.habits.is_held & (method.noise_scale is None)
        is_believed = is_read & (_is_far(work.info.nis, reading.observed) | is_known)
        is_faulty, lasted = jnp.zeros((), bool), jnp.zeros(())
        if "longest_fault" in work.sensed[kind].numbers:
            work, is_faulty, is_believed, lasted = _judged(work, kind, is_read, is_believed)
        state = lax.cond(
            is_believed,
            partial(_jumped, shape, method, before, reading, lasted),
            partial(chosen, is_faulty, before, work.state),
        )
        flags = work.flags & ~record.DOUBTED | record.SURPRISING * ~work.habits.is_held
        flags = jnp.where(is_faulty | is_believed, flags, work.flags).astype(work.flags.dtype)
        work = work._replace(state=state, flags=flags)
    nothing = jnp.full((), jnp.nan)
    unscored = Info(work.info.innovation * nothing, nothing, nothing, work.info.converged)
    return work._replace(
        info=chosen(work.habits.is_held, unscored, work.info),
        sensor=jnp.where(work.habits.is_held, 0, work.sensor),
    )


def _judged(
    work: Work, kind: int, is_read: Array, is_far: Array
) -> tuple[Work, Array, Array, Array]:
    """Whether the reading is set aside, or else believed, and how long its fault has lasted."""
    numbers, y, noise, _ = work.sensed[kind]
    own, innovation = _own(work, len(y)), jnp.nan_to_num(work.info.innovation[: len(y)])
    was_faulty = own.is_faulty[0] > 0
    # Noise brings some of a fault's readings near, so they are judged by which they are nearer to.
    is_alike = (
        total((2 * innovation - own.fault) * own.fault / jnp.resize(diagonal(noise), y.shape)) > 0
    )
    is_wrong = is_read & (is_far | was_faulty & is_alike)
    began = jnp.where(was_faulty, jnp.minimum(own.fault_t[0], work.t), work.t)
    is_believed = is_wrong & (work.t - began >= numbers["longest_fault"])
    is_faulty = is_wrong & ~is_believed
    fault = jnp.where(was_faulty, (own.fault + innovation) / 2, innovation)
    work = _remembering(work, work.sensor, is_read, is_faulty=is_faulty, fault_t=began, fault=fault)
    return work, is_faulty, is_believed, work.t - began


def _jumped(shape: Shape, method: Filter, before: Any, reading: Measurement, lasted: Array) -> Any:
    """The state that has reached a reading, by a jump or by a change of speed `lasted` ago."""
    layout, prior = shape.layout, method.estimate(before)
    value, jacobian, _ = reading.residual_at(prior.mean)
    pull = matvec(jacobian.T, value) * (np.arange(layout.size) < layout.size - layout.calibration)
    jump = pull * total(value**2) / jnp.maximum(total(pull**2), 1e-200)
    rate = matvec(jnp.asarray(_rates(shape).T), jump) * jnp.where(lasted > 0, 1 / lasted, 0)
    widened = Gaussian(prior.mean, prior.cov + jnp.diag(JUMP_WIDTH * jump**2 + rate**2))
    return method.init(iekf.update(widened, reading)[0])


def widening(
    shape: Shape,
    work: Work,
    prior: Gaussian,
    posterior: Gaussian,
    usual: Callable[[Work], Array],
) -> Array:
    """For the smoother: the process noise that a step amounted to. `usual` is the method's."""
    for kind, _ in _each_kind(shape, work, "counter"):
        miss = _reading(shape, work, kind).residual_at(posterior.mean).value
        work = _with_sensed(work, kind, y=work.sensed[kind].y - miss)
    work = _with_time_error(shape, work, prior)
    noise = usual(work)
    for kind, is_read in _each_kind(shape, work, "on_change", "longest_fault"):
        reading = _reading(shape, work, kind)
        is_far = _is_far(kalman.update(prior, reading)[1].nis, reading.observed)
        jump = jnp.diag(JUMP_WIDTH * (posterior.mean - prior.mean) ** 2)
        noise = jnp.where(is_read & is_far, jump, noise)
    return noise
