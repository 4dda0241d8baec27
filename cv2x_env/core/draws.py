"""Random numbers that depend on the drop, purpose, time and a counter, but not on call order."""

import math
from typing import Any

import numpy as np

from .arrays import Array, Integer
from .jit import inline, kernel
from .vector_math import LN_2, f32, log2, sine

u32: Any = np.uint32  # Kernels annotate values of these two types as int.
u64: Any = np.uint64

# These numbers name the purposes of draws. Each purpose has its own stream.
VEHICLE_COUNT, LANE, PLACE, TURN, ROLE, TRACE_START = 0, 1, 2, 3, 4, 5
BLOCKAGE, BLOCKAGE_RENEWAL, SHADOW_RADIUS, SHADOW_ANGLE, FADING, MESSAGE = 6, 7, 8, 9, 10, 11
RECEIVER, ARRIVAL, BLOCKER, OWN_TRAFFIC, SPEED, DECODING, SAMPLE = 12, 13, 14, 15, 16, 17, 18
SELECTION, CSI_ERROR, SHARE = 19, 20, 21


@inline
def _absorb(key: int, value: Integer) -> int:
    """Mix a value into a 64-bit key with SplitMix64's constants."""
    z = u64(key) + (u64(value) + u64(1)) * u64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@kernel
def key_drops(seeds: Array, split: int, episode: int, keys: Array) -> None:
    """Give each copy the key from which all the draws of its drop follow."""
    for copy_index in range(len(seeds)):
        keys[copy_index] = _absorb(_absorb(_absorb(u64(0), seeds[copy_index]), split), episode)


@kernel
def fill_words(keys: Array, purpose: int, words: Array) -> None:
    """Fill `words` (copies, n) with random bits that stay the same throughout each drop."""
    for copy_index in range(len(keys)):
        key = stream(keys[copy_index], purpose, 0)
        for index in range(words.shape[1]):
            words[copy_index, index] = word(key, index)


def generator(drop_key: Integer, purpose: int, clock_ms: int) -> np.random.Generator:
    """Return a NumPy generator for one drop, purpose and time. Kernels use `stream` instead."""
    return np.random.default_rng([int(drop_key), purpose, clock_ms])


@inline
def stream(drop_key: int, purpose: Integer, clock_ms: Integer) -> int:
    """Return the key of one drop's draws for one purpose at one time."""
    return _absorb(_absorb(drop_key, purpose), clock_ms)


@inline
def _mix_bits(x: int) -> int:
    """Mix 32 bits one-to-one with MurmurHash3's constants. The casts keep vector lanes narrow."""
    x = u32(u32(x ^ (x >> u32(16))) * u32(0x85EBCA6B))
    x = u32(u32(x ^ (x >> u32(13))) * u32(0xC2B2AE35))
    return u32(x ^ (x >> u32(16)))


@inline
def word(key: int, counter: Integer) -> int:
    """Draw 32 random bits."""
    return _mix_bits(u32(_mix_bits(u32(u32(counter) ^ u32(key))) + u32(key >> u64(32))))


@inline
def uniform(key: int, counter: Integer) -> float:
    """Draw a uniform float32 strictly between 0 and 1."""
    return (f32(np.int32(word(key, counter) >> u32(9))) + f32(0.5)) * f32(2.0**-23)


@inline
def below(key: int, counter: int, count: int) -> int:
    """Draw an integer from 0 to count - 1."""
    return np.int64((u64(word(key, counter)) * u64(count)) >> u64(32))  # type: ignore[return-value]


@inline
def exponential(key: int, counter: Integer) -> float:
    """Draw an exponential float32 of mean 1, which is the power of a Rayleigh-faded signal."""
    return -LN_2 * log2(uniform(key, counter))


@inline
def normal(radius_key: int, angle_key: int, counter: Integer) -> float:
    """Draw a standard normal float32 by the Box-Muller method."""
    angle = (uniform(angle_key, counter) - f32(0.5)) * f32(math.pi)
    return np.sqrt(f32(2) * exponential(radius_key, counter)) * sine(angle)
