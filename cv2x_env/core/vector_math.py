"""Float32 functions without branches or library calls, which would stop a loop vectorising."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import inline

f32: Any = np.float32  # Kernels annotate values of this type as float.
i32: Any = np.int32  # Kernels annotate values of this type as int.
LN_2 = f32(math.log(2))
LOG2_E = f32(1 / math.log(2))
DB_PER_OCTAVE = f32(10 * math.log10(2))
DECADES_PER_OCTAVE = f32(math.log10(2))
_SQRT_HALF_BITS = 0x3F3504F3
_MANTISSA_BITS = 23


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda _context, value: (target(source), generate))


bits_of = _reinterpret(types.float32, types.int32)
float_from = _reinterpret(types.int32, types.float32)


@inline
def log2(x: float) -> float:
    """Return the base-2 logarithm of a positive float32. Zero gives -127."""
    bits = bits_of(x)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    # The mantissa lies in [0.707, 1.414).
    mantissa = float_from(np.int32(bits - (exponent << _MANTISSA_BITS)))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    # This is the Taylor series of 2 atanh(s) / s.
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7)))
    return f32(exponent) + s * series * LOG2_E


@inline
def exp2(x: float) -> float:
    """Return 2 ** x for a float32, with x held within +-120."""
    x = x if x > f32(-120) else f32(-120)
    x = x if x < f32(120) else f32(120)
    whole = np.floor(x + f32(0.5))
    r = (x - whole) * LN_2
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * tail))
    return series * float_from(np.int32((np.int32(whole) + 127) << _MANTISSA_BITS))


@inline
def log10(x: float) -> float:
    """Return the base-10 logarithm of a positive float32."""
    return DECADES_PER_OCTAVE * log2(x)


@inline
def from_db(db: float) -> float:
    """Convert a float32 in dB to a power ratio."""
    return exp2(db * (f32(1) / DB_PER_OCTAVE))


@inline
def sine(x: float) -> float:
    """Return the sine of a float32 within +-pi/2."""
    q = x * x
    tail = f32(1 / 5040) - q * (f32(1 / 362880) - q * f32(1 / 39916800))
    return x * (f32(1) - q * (f32(1 / 6) - q * (f32(1 / 120) - q * tail)))


@inline
def cosine_of_turns(turns: float) -> float:
    """Return cos(2 pi turns) for a float32."""
    return sine(f32(2 * math.pi) * (f32(0.25) - abs(turns - np.floor(turns + f32(0.5)))))
