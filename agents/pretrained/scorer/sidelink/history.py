"""What one vehicle remembers of its own observations, as the networks' inputs.

It keeps running means of what it heard on each resource. It cannot listen in its own subframe, so
the means of those resources grow old. Each vehicle has a row in every array, and no row is computed
from another. Levels are in tens of dB above the noise.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.arrays import Record, pack
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.spaces import LEAST_POWER_DBM, SPAN_DB

from ....baselines.arrays import Array

OWN_FEATURES, RESOURCE_FEATURES = 12, 10
_FAST, _SLOW, _UNHEARD_S = range(3)  # Each resource keeps these three values.
_FAST_MEMORY, _SLOW_MEMORY = f32(0.45), f32(0.12)
_QUIET = f32(0.3)  # A level under this counts as free.
_LONGEST_S = f32(4)  # All longer times look alike.

_OWN = np.dtype([("resource", "i8"), ("held_s", "f4"), ("periods", "f4"), ("moves", "f4")])


class Memory(NamedTuple):
    """What the vehicles remember, with one row for each agent of each copy."""

    own: Array  # (rows,) _OWN
    levels: Array  # (rows, 3, M)


@numeric_jit
def _take_in(packed: Array, memory: Memory, observations: Array) -> Array:
    """Update every row, and return its own features."""
    rules, features = packed[0], np.zeros((len(observations), OWN_FEATURES), f32)
    span = rules.span_levels
    offset = rules.level_offset
    period_s = rules.period_s
    for row in range(len(observations)):
        own, seen, out = memory.own[row], observations[row], features[row]
        fast, slow, unheard_s = memory.levels[row, 0], memory.levels[row, 1], memory.levels[row, 2]
        subframe = round(seen[-4] * rules.period_ms)
        resource = subframe * rules.num_subchannels + round(seen[-3] * rules.num_subchannels)
        if seen[-1] > 0:  # The agent has a new vehicle, which has heard nothing.
            memory.levels[row] = 0
            own.resource, own.held_s, own.periods, own.moves = resource, 0, 0, 0
            continue
        if resource != own.resource:
            own.resource, own.held_s, own.moves = resource, 0, own.moves + 1
        own.held_s, own.periods = own.held_s + period_s, own.periods + 1
        fast_share, slow_share = (
            max(_FAST_MEMORY, f32(1) / own.periods),
            max(_SLOW_MEMORY, f32(1) / own.periods),
        )
        listened = seen[2 * len(fast) :]
        for index in range(len(fast)):
            level = seen[index] * span + offset
            heard = listened[index]
            is_stale = unheard_s[index] > f32(1.5) * period_s or unheard_s[index] >= period_s * (
                own.periods - f32(1.5)
            )
            fast[index] += heard * (f32(1) if is_stale else fast_share) * (level - fast[index])
            slow[index] += heard * (f32(1) if is_stale else slow_share) * (level - slow[index])
            unheard_s[index] = (unheard_s[index] + period_s) * (f32(1) - heard)
        least, total, quiet = f32(10), f32(0), f32(0)
        for index in range(len(fast)):
            least = min(least, fast[index] + f32(10) * (f32(1) - listened[index]))
            total, quiet = total + fast[index], quiet + f32(fast[index] < _QUIET)
        held_s = min(own.held_s, _LONGEST_S)
        out[0], out[1], out[2] = held_s / 2 - 1, np.log(held_s), 4 * seen[-2] - 2
        out[3], out[4] = min(own.periods * period_s, _LONGEST_S) / 2 - 1, own.moves == 0
        out[5], out[6], out[7] = least, total / len(fast) - 1.5, 4 * quiet / len(fast)
        out[8], out[9] = fast[resource], fast[resource] - slow[resource]
        out[10], out[11] = fast[resource] - least, 20 * period_s - 1.5
    return features


@numeric_jit
def _resource_features(
    rules: Record, own: Record, levels: Array, seen: Array, least: float, out: Array
) -> None:
    resources, subchannels = levels.shape[1], rules.num_subchannels
    for first in range(0, resources, subchannels):
        near = f32(0)  # This estimates the senders that it would miss by sending in this subframe.
        for index in range(first, first + subchannels):
            near += min(max(levels[_SLOW, index] - f32(1), f32(0)), f32(0.5))
        for index in range(first, first + subchannels):
            row, reserved = out[index], seen[resources + index]
            row[0] = max(seen[index] * rules.span_levels + rules.level_offset, f32(0)) - least
            row[1], row[2] = levels[_FAST, index] - least, levels[_SLOW, index] - least
            row[3], row[4] = min(row[1], f32(0.5)) * f32(4), reserved > 0
            row[5], row[6] = levels[_FAST, index], min(levels[_UNHEARD_S, index], _LONGEST_S) / 2
            row[7], row[8], row[9] = index == own.resource, seen[index] == 0, near


@numeric_jit
def _features(packed: Array, memory: Memory, observations: Array, own: Array, rows: Array) -> Array:
    out = np.empty((len(rows), memory.levels.shape[2], RESOURCE_FEATURES), f32)
    for place, row in enumerate(rows):
        given = (memory.own[row], memory.levels[row], observations[row], own[row, 5])
        _resource_features(packed[0], *given, out[place])
    return out.reshape(-1, RESOURCE_FEATURES)


class History:
    """The memory of `rows` vehicles through one episode."""

    def __init__(self, scenario: Sidelink, rows: int) -> None:
        self._rules = pack(
            {
                "period_ms": scenario.period_ms,
                "period_s": scenario.period_ms / 1000,
                "num_subchannels": scenario.num_subchannels,
                "span_levels": SPAN_DB / 10,
                "level_offset": (LEAST_POWER_DBM - scenario.packet_noise_dbm) / 10,
            }
        )
        levels = np.zeros((rows, _UNHEARD_S + 1, scenario.num_resources), f32)
        self.memory = Memory(np.zeros(rows, _OWN), levels)

    def observe(self, observations: Array) -> Array:
        """Take in the last period, and return each row's own features."""
        self._seen = np.ascontiguousarray(observations, f32)
        self._own = _take_in(self._rules, self.memory, self._seen)
        return self._own

    def resources(self, rows: Array) -> Array:
        """The features (rows x M, RESOURCE_FEATURES) of each resource, as these rows see it."""
        return _features(self._rules, self.memory, self._seen, self._own, rows)
