"""The rate of a V2V link at an SINR, by Shannon's formula or by a law that is tabulated once.

A table has 64 points for each doubling of the SINR. The bits of the SINR as a float32 give the
index into the table.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.jit import inline
from ..core.parts import call_part, part_name
from ..core.settings import Settings, part, setting
from ..core.vector_math import bits_of, f32, log2

RateLaw = Callable[[Array], ArrayLike]  # It turns linear SINRs into bit/s/Hz.

_LEAST_SINR, _MOST_SINR = f32(2.0**-20), f32(2.0**56)  # -60 and 169 dB
_STEP_BITS = 17  # One step of a rate table spans the lowest 17 of a float32's 23 mantissa bits.
_FIRST_BITS, _LAST_BITS = (int(end.view(np.int32)) for end in (_LEAST_SINR, _MOST_SINR))
_LIMITS_BPS_HZ = (0, 1000)


@dataclass(frozen=True, kw_only=True)
class RateSettings(Settings):
    """The rate of the V2V links."""

    rate_law: str | RateLaw = part("shannon", "finite-blocklength")
    """The law that turns a V2V link's SINR into a rate: `"shannon"`, `"finite-blocklength"`, or
    your own function from an array of linear SINRs to bit/s/Hz. The uplinks always follow Shannon's
    formula.
    """
    block_error_probability: float = setting(1e-5, 1e-15, 0.5)
    """The probability of losing a block that the finite-blocklength rate allows for. A block is one
    RB for one subframe.
    """

    def unused_rate_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield the rate settings that have no effect, and why, as `unused_settings` does."""
        if self.rate_law != "finite-blocklength":
            yield ("block_error_probability",), 'rate_law is not "finite-blocklength"'


def rate_table(settings: RateSettings, rb_bandwidth_hz: float) -> Array:
    """Tabulate the scenario's rate law for `rate_bps_hz`, and check it if it is a user's.

    The table is empty for Shannon's law, which is computed directly.
    """
    law, sinr = settings.rate_law, _tabulated_sinr()
    if callable(law):
        label, unit = f"rate_law {part_name(law)}", "bit/s/Hz"
        rates = call_part(
            label, law, sinr.copy(), shape=sinr.shape, limits=_LIMITS_BPS_HZ, unit=unit
        )
    elif law == "finite-blocklength":
        # Polyanskiy, Poor and Verdu, "Channel Coding Rate in the Finite Blocklength Regime"
        spread = np.sqrt((1 - (1 + sinr) ** -2) / (rb_bandwidth_hz / 1000))
        margin = -NormalDist().inv_cdf(settings.block_error_probability)
        rates = np.maximum(np.log2(1 + sinr) - spread * margin / math.log(2), 0)
    else:
        rates = np.zeros(0)
    return rates.astype(np.float32)


@functools.cache
def _tabulated_sinr() -> Array:
    bits = np.arange(_FIRST_BITS, _LAST_BITS + 1, 1 << _STEP_BITS, dtype=np.int32)
    return bits.view(np.float32).astype(float)


@inline
def tabulated_rate(table: Array, sinr: float) -> float:
    """Interpolate the table linearly at a float32 SINR. The rate falls to 0 at an SINR of 0."""
    if not sinr > _LEAST_SINR:
        return table[0] * sinr / _LEAST_SINR
    bits = min(bits_of(sinr), _LAST_BITS - 1) - _FIRST_BITS
    point, beyond = bits >> _STEP_BITS, f32(bits & ((1 << _STEP_BITS) - 1)) * f32(0.5**_STEP_BITS)
    return table[point] + beyond * (table[point + 1] - table[point])


@inline
def rate_bps_hz(table: Array, sinr: float) -> float:
    """Return the rate at one float32 SINR. This is the version that kernels call."""
    return tabulated_rate(table, sinr) if len(table) else log2(f32(1) + sinr)


def rates_bps_hz(table: Array, sinr: ArrayLike) -> Array:
    """Return the rates at an array of SINRs, as `rate_bps_hz` does for a single one."""
    if not len(table):
        return np.log2(np.add(1, sinr))
    return np.interp(np.asarray(sinr), np.append(0, _tabulated_sinr()), np.append(0, table))
