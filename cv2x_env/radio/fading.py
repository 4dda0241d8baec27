"""Fast fading of unit mean power: Rayleigh or Rician, fresh in each subframe or correlated.

An environment identifies each faded gain by a `counter` below 2^31, and numbers its senders and its
receivers from 0. The last receiver is the base station. The kernels read the values of
`fading_constants` from their record of constants.

Correlated fading is a sum of paths, each of which leaves the sender and meets the receiver at an
angle of its own (Akki and Haber, "A Statistical Model of Mobile-to-Mobile Land Communication
Channel"). The RBs of a link share those paths, and add them up with signs of their own. Phases
are whole numbers that wrap, so a gain follows from the clock alone, however late that is.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core import draws
from ..core.arrays import Array, Flag, Integer, Record
from ..core.draws import u32
from ..core.jit import helper, inline
from ..core.settings import Settings, setting
from ..core.vector_math import cosine_of_turns, f32, i32

SENDING, RECEIVING = 0, 1
_PATHS = 32  # Each of the 32 bits of a random draw gives the sign of one path.
_PATH_AMPLITUDE = 1000  # With this amplitude, the sum of all paths fits in 16 bits.
_PRODUCT_BITS = 20
_END_AMPLITUDE = f32(math.sqrt(_PATH_AMPLITUDE << _PRODUCT_BITS))
_PER_SUM = f32(1 / (_PATH_AMPLITUDE * math.sqrt(_PATHS)))
# These steps lead from one path's angle to the next, in turns. With them, the paths cover all pairs
# of a sending and a receiving angle evenly.
_SENDING_STEP, _RECEIVING_STEP = f32(1 / _PATHS), f32((3 - math.sqrt(5)) / 2)
_SECOND_DRAW = 1 << 31  # Adding this to a counter gives a second, independent draw.
_DEEPEST_FADE = f32(1e-8)
_LIGHT_M_PER_NS = 0.299792458


@dataclass(frozen=True, kw_only=True)
class FadingSettings(Settings):
    """Fast fading."""

    rician_k_db: float | None = setting(None, -40, 60)
    """The Rician K-factor between vehicles: the power of the fading's steady part divided by that
    of its scattered part. By default there is no steady part, which gives Rayleigh fading.
    """
    v2i_rician_k_db: float | None = setting(None, -40, 60)
    """The Rician K-factor of the links to the base station. By default they have Rayleigh
    fading.
    """
    fading_correlation: Literal["none", "doppler"] = "none"
    """How the fading changes over time. With `"none"` it is drawn anew in each subframe. With
    `"doppler"` it changes gradually, and faster at higher speeds.
    """

    def fading_constants(self, carrier_ghz: float, base_station: int) -> dict[str, float]:
        """Return the constants that the kernels read. `base_station` is its receiver index."""

        def steady_share(k_db: float | None) -> float:
            return 0.0 if k_db is None else 1 / (1 + 10 ** (-k_db / 10))

        doppler = self.fading_correlation == "doppler"
        return {
            "is_rayleigh": not doppler and self.rician_k_db is self.v2i_rician_k_db is None,
            "doppler": doppler,
            "base_station": base_station,
            "v2v_steady_share": steady_share(self.rician_k_db),
            "v2i_steady_share": steady_share(self.v2i_rician_k_db),
            "waves_per_mm": carrier_ghz / _LIGHT_M_PER_NS / 1000,
        }


def new_paths(senders: int, receivers: int) -> Array:
    """Allocate one thread's scratch array for the paths of correlated fading.

    Its axes are the side (sending or receiving), the vehicle, the real or imaginary part, and the
    path. A spare last row on the vehicles' axis holds the paths of one link.
    """
    return np.zeros((2, max(senders, receivers) + 1, 2, _PATHS), np.int32)


@inline
def fading_key(constants: Record, copy_key: int, clock_ms: Integer) -> int:
    """Return the random key for the fading in the subframe that starts at `clock_ms`.

    With Doppler fading the key never changes, and the caller must also call `turn_paths`.
    """
    return draws.stream(copy_key, draws.FADING, 0 if constants.doppler else clock_ms)


@helper
def turn_paths(
    constants: Record, paths: Array, key: int, side: Integer, end: int, speed_m_s: float, ms: int
) -> None:
    """Bring the paths' phases at one sender or receiver to the subframe that starts at `ms`."""
    key, phasors = draws.stream(key, side, end), paths[side, end]
    real, imaginary = phasors[0], phasors[1]
    first_angle, most_turns = draws.uniform(key, _PATHS), f32(speed_m_s) * constants.waves_per_mm
    angle_step = _SENDING_STEP if side == SENDING else _RECEIVING_STEP
    for path in range(_PATHS):
        # The path's phase makes this many turns in 1 ms.
        turns = most_turns * cosine_of_turns(first_angle + f32(i32(path)) * angle_step)
        step = u32(i32((turns - np.floor(turns + f32(0.5))) * f32(2**31)) << 1)
        phase = f32(i32(step * u32(ms) + draws.word(key, path))) * f32(2.0**-32)
        real[path] = i32(_END_AMPLITUDE * cosine_of_turns(phase))
        imaginary[path] = i32(_END_AMPLITUDE * cosine_of_turns(phase - f32(0.25)))


@inline
def _join_ends(paths: Array, sender: Integer, receiver: Integer) -> None:
    """Put a link's paths in the spare row, with real parts in the upper 16 bits of each value.

    The lower 16 bits hold the imaginary parts.
    """
    here, there = paths[SENDING, sender], paths[RECEIVING, receiver]
    link = paths[SENDING, paths.shape[1] - 1, 0]
    for path in range(_PATHS):
        real = i32(here[0, path] * there[0, path] - here[1, path] * there[1, path])
        imaginary = i32(here[0, path] * there[1, path] + here[1, path] * there[0, path])
        link[path] = i32((real >> _PRODUCT_BITS << 16) + (imaginary >> _PRODUCT_BITS))


@inline
def _add_paths(paths: Array, signs: int, steady: float, scattered: float) -> float:
    """Return the power of the sum of a steady part and the paths that `_join_ends` prepared.

    `steady` and `scattered` are the amplitudes of those two parts.
    """
    link, total = paths[SENDING, paths.shape[1] - 1, 0], i32(0)
    for path in range(_PATHS):  # A sum of whole numbers vectorises without fast-math.
        sign = i32(i32(signs << i32(path)) >> 31)
        total = i32(total + (link[path] ^ sign) - sign)
    real = steady + scattered * _PER_SUM * f32(i32(total + 0x8000) >> 16)
    imaginary = scattered * _PER_SUM * f32(np.int16(total))
    return max(real * real + imaginary * imaginary, _DEEPEST_FADE)


@inline
def with_scatter(power: float, scattered_share: float, key: int, counter: Integer) -> float:
    """Add complex Gaussian noise of mean power `scattered_share` to a gain; return its power."""
    scattered = scattered_share * draws.exponential(key, counter)
    cosine = cosine_of_turns(draws.uniform(key, counter + _SECOND_DRAW))
    return max(power + scattered + f32(2) * np.sqrt(power * scattered) * cosine, _DEEPEST_FADE)


@inline
def _steady_share(constants: Record, to_base_station: Flag) -> float:
    return constants.v2i_steady_share if to_base_station else constants.v2v_steady_share


@helper
def _other_fading(
    constants: Record, paths: Array, key: int, counter: Integer, sender: Integer, receiver: Integer
) -> float:
    share = _steady_share(constants, receiver == constants.base_station)
    if not constants.doppler:
        return with_scatter(share, f32(1) - share, key, counter)
    _join_ends(paths, sender, receiver)
    return _add_paths(paths, draws.word(key, counter), np.sqrt(share), np.sqrt(f32(1) - share))


@inline
def fading_power(
    constants: Record, paths: Array, key: int, counter: Integer, sender: Integer, receiver: Integer
) -> float:
    """Return the linear fading power of one link on one RB."""
    if constants.is_rayleigh:
        return draws.exponential(key, counter)
    return _other_fading(constants, paths, key, counter, sender, receiver)


@helper
def _fill_other_fading(
    constants: Record, paths: Array, key: int, first: int, sender: int, receiver: int, out: Array
) -> None:
    share, rbs = _steady_share(constants, receiver == constants.base_station), constants.num_rbs
    if not constants.doppler:
        for index in range(len(out)):
            out[index] = with_scatter(share, f32(1) - share, key, first + index)
        return
    steady, scattered = np.sqrt(share), np.sqrt(f32(1) - share)
    for row in range(len(out) // rbs):
        _join_ends(paths, sender + row, receiver)
        for index in range(row * rbs, (row + 1) * rbs):
            out[index] = _add_paths(paths, draws.word(key, first + index), steady, scattered)


@inline
def fill_fading(
    constants: Record, paths: Array, key: int, first: int, sender: int, receiver: int, out: Array
) -> None:
    """Fill `out` with `fading_power` for the counters from `first` on.

    The values for all RBs of `sender` come first, then those of the next sender, and so on.
    """
    if constants.is_rayleigh:
        for index in range(len(out)):
            out[index] = draws.exponential(key, first + index)
    else:
        _fill_other_fading(constants, paths, key, first, sender, receiver, out)


@inline
def fill_listed_fading(
    constants: Record, paths: Array, key: int, counters: Array, senders: Array, out: Array
) -> None:
    """Fill `out` with `fading_power` for the given counters.

    The values from the first sender to all receivers come first, then those of the next sender.
    """
    receivers = constants.base_station + 1
    if constants.is_rayleigh:
        for index in range(len(senders) * receivers):
            out[index] = draws.exponential(key, counters[index])
        return
    for place in range(len(senders)):
        for receiver in range(receivers):
            index, sender = place * receivers + receiver, np.int64(senders[place])
            counter = np.int64(counters[index])
            out[index] = _other_fading(constants, paths, key, counter, sender, receiver)
