"""One subframe's channel among the city blocks, as it is or as the agents know it."""

from typing import NamedTuple

from ..core import draws
from ..core.arrays import Array, Record
from ..core.jit import helper, inline, kernel
from ..core.vector_math import DB_PER_OCTAVE, f32, log2
from ..radio import fading
from .channel import AnyState

# These are the first four fields of a `Channel`, which each thread keeps. The last is None without
# a link model, and Numba compiles a separate kernel for that case.
Air = tuple[Array, Array, Array, Array | None]
# With these limits on a link model's fading, the observations keep their bounds.
_LEAST_FADING = f32(1e-19)
_MOST_FADING = f32(1e19)


class Channel(NamedTuple):
    """Everything that determines the received powers and the rates in one copy's subframe."""

    paths: Array  # Only correlated fading uses these.
    scratch: Array  # This has room for the fading to one receiver, or two numbers for each agent.
    rate_table: Array
    modelled: Array | None  # (copies, receivers, senders, RBs) This is a link model's fading.
    env_index: int
    gain: Array  # (receivers, senders) These gains have no fading.
    key: int
    error_key: int
    error: float  # This share of the fading's power is noise. It is 0 for the true channel.


@helper
def _turn_all_paths(constants: Record, paths: Array, key: int, vehicles: Array, ms: int) -> None:
    for end in range(len(vehicles) + 1):
        speed_m_s = vehicles[end].speed_m_s if end < len(vehicles) else 0.0
        for side in range(fading.SENDING + (end >= constants.num_senders), fading.RECEIVING + 1):
            fading.turn_paths(constants, paths, key, side, end, speed_m_s, ms)


@inline
def channel_at(
    constants: Record, state: AnyState, air: Air, env_index: int, ms: int, error: float = 0.0
) -> Channel:
    """Return the channel of the subframe that starts at `ms`. It is valid until the next call."""
    paths, scratch, rate_table, modelled = air
    key = fading.fading_key(constants, state.keys[env_index], ms)
    if constants.doppler:
        _turn_all_paths(constants, paths, key, state.vehicles[env_index], ms)
    error_key = draws.stream(state.keys[env_index], draws.CSI_ERROR, ms)
    gain = state.gain[env_index]
    return Channel(
        paths, scratch, rate_table, modelled, env_index, gain, key, error_key, f32(error)
    )


@inline
def _counter(constants: Record, receiver: int, sender: int, rb: int) -> int:
    """Identify a fading draw. Two signals with the same sender, receiver and RB share one."""
    return (receiver * constants.num_senders + sender) * constants.num_rbs + rb


@inline
def _with_error(channel: Channel, counter: int, power: float) -> float:
    kept = (f32(1) - channel.error) * power
    return fading.with_scatter(kept, channel.error, channel.error_key, counter)


@inline
def received_mw(
    constants: Record, channel: Channel, receiver: int, sender: int, rb: int, sent_mw: float
) -> float:
    """Return the power that a receiver gets from one transmission, with fading."""
    return _received_mw(constants, channel, channel.modelled, receiver, sender, rb, sent_mw)


@inline
def _received_mw(
    constants: Record,
    channel: Channel,
    modelled: Array | None,  # Numba drops a branch on None only if that is an argument.
    receiver: int,
    sender: int,
    rb: int,
    sent_mw: float,
) -> float:
    if modelled is not None:
        return (
            sent_mw
            * channel.gain[receiver, sender]
            * modelled[channel.env_index, receiver, sender, rb]
        )
    counter = _counter(constants, receiver, sender, rb)
    power = fading.fading_power(constants, channel.paths, channel.key, counter, sender, receiver)
    if channel.error:
        power = _with_error(channel, counter, power)
    return sent_mw * channel.gain[receiver, sender] * power


@inline
def fill_fading(
    constants: Record, channel: Channel, receiver: int, sender: int, out: Array
) -> None:
    """Write the fading's power on all RBs, from `sender` and as many later ones as fit in `out`.

    With a link model, the fading is the ratio of the model's gains to the large-scale gains.
    """
    _fill_fading(constants, channel, channel.modelled, receiver, sender, out)


@helper
def _fill_fading(
    constants: Record,
    channel: Channel,
    modelled: Array | None,
    receiver: int,
    sender: int,
    out: Array,
) -> None:
    if modelled is not None:
        rbs = constants.num_rbs
        for row in range(len(out) // rbs):
            for rb in range(rbs):
                power = modelled[channel.env_index, receiver, sender + row, rb]
                out[row * rbs + rb] = min(max(power, _LEAST_FADING), _MOST_FADING)
        return
    first = _counter(constants, receiver, sender, 0)
    fading.fill_fading(constants, channel.paths, channel.key, first, sender, receiver, out)
    for index in range(len(out) if channel.error else 0):
        out[index] = _with_error(channel, first + index, out[index])


@inline
def observed_fading(power: float) -> float:
    """Convert a fading power into a loss on the scale of the observations."""
    return (f32(10) - DB_PER_OCTAVE * log2(power)) * f32(1 / 35)


@kernel
def fill_all_fading(
    packed: Array,
    state: AnyState,
    air: Air,
    out: Array,  # (copies, receivers, senders x RBs)
    ms: int,
    error: float,
    start: int,
    stop: int,
) -> None:
    """Write the fading's powers in the subframe that starts at `ms`."""
    for env_index in range(start, stop):
        channel = channel_at(packed[0], state, air, env_index, ms, error)
        for receiver in range(out.shape[1]):
            fill_fading(packed[0], channel, receiver, 0, out[env_index, receiver])
