"""What one pair remembers of its own observations and actions, as the network's inputs.

It keeps running means for each *cell*: one RB in one subframe of the message period, counted from
whenever it began to listen. No row is ever computed from another, and none knows an index. Levels
are in octaves above the noise, and loads in bit/s/Hz x subframes.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Scenario
from cv2x_env.core.arrays import Record, pack
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import DB_PER_OCTAVE, exp2, f32, log2
from cv2x_env.worlds.crossroad.scenario import LEAST_GAIN_DB, LEAST_POWER_DBM, SPAN_DB

from ....baselines.arrays import FADING_LOSS, Array

OWN_FEATURES, RB_FEATURES = 32, 24
SILENT = -1

# Each cell keeps these values twice: as last heard, and then as running means.
_LEVEL, _STATION, _BUSY, _NEAR, MINE, _FAILED = range(6)
_KINDS, _HELD, _DANGER = 6, 12, 13  # A cell is held if a satisfied message used it.
# These values sum up the best that each subframe of the period offers.
_ANY_HELD, _BEST_RATE, _FREE_RBS, _FREEST, _QUIETEST_STATION = range(5)
_ANYONE = f32(0.002)  # A level above this is more than noise.
_PER_OCTAVE = f32(1 / 8)
_CELL_MEMORY, _RB_MEMORY, _SERVICE_MEMORY = f32(0.2), f32(0.02), f32(0.04)
_LEAST_SERVICE = f32(0.03)

_OWN = np.dtype(
    [
        *((name, "f4") for name in ("load", "progress", "service", "messages", "weight", "power")),
        *((name, "i8") for name in ("rb", "relayed", "left_ms", "sent")),
        *((name, "?") for name in ("is_open", "spoiled")),
    ],
    align=True,
)


class Memory(NamedTuple):
    """What the pairs remember, with one row for each pair of each copy."""

    own: Array  # (rows,) _OWN
    cells: Array  # (rows, period, 14, RBs)
    phases: Array  # (rows, period, 5)
    # An array (rows, 4, RBs). It holds the means over all subframes of the level at the receiver,
    # the level at the base station and being busy, and then the length of the present busy run.
    rbs: Array


@numeric_jit
def _hear(rules: Record, own: Record, seen: Array, cell: Array, rbs: Array) -> None:
    """Write the last subframe into its cell."""
    count = cell.shape[1]
    offset = rules.level_offset
    for rb in range(count):
        level = max(seen[rb] * rules.span_levels + offset, f32(0))
        station = max(seen[count + rb] * rules.span_levels + offset, f32(0))
        mine = rb == own.rb
        if mine and rb < rules.num_ivues:
            station = rbs[1, rb]  # The pair's own signal hides the I-VUE's, so use the mean.
        elif mine and level < _ANYONE:
            station = f32(0)
        busy = f32(max(level, station) > _ANYONE)
        cell[_LEVEL, rb], cell[_STATION, rb], cell[_BUSY, rb] = level, station, busy
        cell[_NEAR, rb] = min(seen[2 * count + rb] * rules.num_pairs, f32(2))
        cell[MINE, rb], cell[_FAILED, rb] = mine, mine and own.spoiled
        rbs[3, rb] = (rbs[3, rb] + f32(1)) * busy


@numeric_jit
def _average(rules: Record, snr: float, cell: Array, rbs: Array, phase: Array, clock: int) -> None:
    """Fold a cell's last values into its means, and sum its subframe up."""
    share = max(_CELL_MEMORY, f32(1 / (1 + (clock - 1) // rules.period))) if clock else f32(1)
    for kind in range(_KINDS):
        for rb in range(cell.shape[1]):
            cell[_KINDS + kind, rb] += share * (cell[kind, rb] - cell[_KINDS + kind, rb])
    held = best = free = freest = f32(0)
    quietest, overall = f32(24), max(_RB_MEMORY, f32(1 / (1 + clock)))
    for rb in range(cell.shape[1]):
        danger = f32(1) / (f32(1) + exp2(snr - cell[_LEVEL, rb] - rules.threshold_level))
        cell[_DANGER, rb] += share * (danger - cell[_DANGER, rb])
        cell[_HELD, rb] *= f32(1) - _CELL_MEMORY
        for kind in range(3):
            rbs[kind, rb] += overall * (cell[kind, rb] - rbs[kind, rb])
        held = max(held, cell[_HELD, rb])
        if rb >= rules.first_free_rb:
            best = max(best, snr - cell[_KINDS + _LEVEL, rb])
            idle = f32(1) - cell[_KINDS + _BUSY, rb]
            free, freest = free + idle, max(freest, idle)
            quietest = min(quietest, cell[_KINDS + _STATION, rb])
    phase[_ANY_HELD], phase[_BEST_RATE] = held, best * _PER_OCTAVE
    phase[_FREE_RBS], phase[_FREEST] = min(free, f32(3)), freest
    phase[_QUIETEST_STATION] = quietest * _PER_OCTAVE


@numeric_jit
def _follow_message(rules: Record, own: Record, seen: Array, snr: float, uplink: float) -> bool:
    """Work out from its load how the message fares. Return whether one was just satisfied."""
    load, left_ms = seen[-2] * rules.message_load, int(seen[-1] * rules.deadline_ms + 0.5)
    is_new, satisfied = left_ms == rules.deadline_ms, False
    own.progress = 0
    if own.is_open and not (is_new or load == 0):
        own.progress = own.load - load
        own.spoiled |= own.rb != SILENT and own.progress * (1 + own.relayed) <= rules.outage_rate
    elif own.is_open:
        satisfied = not own.spoiled and own.rb != SILENT
        if satisfied and own.left_ms == 1:  # The deadline clears the load, so this is a guess.
            level = seen[own.rb] * rules.span_levels + rules.level_offset
            sinr = exp2((uplink if own.relayed else snr - level) + own.power)
            satisfied = log2(f32(1) + f32(FADING_LOSS) * sinr) >= own.load * (1 + own.relayed)
        own.is_open, own.messages = False, own.messages + 1
        own.service += max(_SERVICE_MEMORY, 1 / (own.messages + 1)) * (satisfied - own.service)
    own.load, own.left_ms = load, left_ms
    own.weight = 1 / np.sqrt(own.service + _LEAST_SERVICE)
    return satisfied


@numeric_jit
def _levels(rules: Record, seen: Array) -> tuple[float, float]:
    """Return the levels of a pair's full-power signal at its receiver and at the base station."""
    offset = rules.snr_offset
    return seen[-4] * rules.span_levels + offset, seen[-3] * rules.span_levels + offset


@numeric_jit
def _take_in(packed: Array, memory: Memory, observations: Array, clock: int) -> Array:
    """Update every row, and return those whose message can still be satisfied."""
    rules, live, count = packed[0], np.empty(len(observations), np.int64), 0
    before = (clock - 1) % rules.period
    for row in range(len(observations)):
        own = memory.own[row]
        seen = observations[row]
        cells, rbs = memory.cells[row], memory.rbs[row]
        snr, uplink = _levels(rules, seen)
        waited_ms = rules.deadline_ms - own.left_ms + 1
        satisfied = _follow_message(rules, own, seen, snr, uplink)
        # An episode's first observation stands for every subframe, until each has been heard.
        for index in range(before if clock else 0, before + 1):
            _hear(rules, own, seen, cells[index], rbs)
            _average(rules, snr, cells[index], rbs, memory.phases[row, index], clock)
        for back in range(waited_ms if satisfied else 0):
            index, held = (before - back) % rules.period, f32(0)
            for rb in range(cells.shape[2]):
                cells[index, _HELD, rb] += _CELL_MEMORY * cells[index, MINE, rb]
                held = max(held, cells[index, _HELD, rb])
            memory.phases[row, index, _ANY_HELD] = held
        if own.left_ms == rules.deadline_ms and own.load > 0:
            own.is_open, own.spoiled, own.sent = True, False, 0
        live[count] = row
        count += own.is_open and not own.spoiled
    return live[:count]


@numeric_jit
def _own_features(
    rules: Record, own: Record, seen: Array, phases: Array, rbs: Array, now: int, out: Array
) -> None:
    snr, uplink = _levels(rules, seen)
    # Alone on an RB, the pair would need about this many subframes.
    needed = min(own.load / max(snr - f32(1), f32(0.5)), f32(10))
    out[0], out[1] = snr * _PER_OCTAVE - 1.5, uplink * _PER_OCTAVE - 2
    out[2], out[3] = 2 * seen[-2] - 1, own.left_ms / 5 - 1
    out[4], out[5] = needed / 2 - 1, min(max(own.left_ms - needed, -2), 4) / 2
    out[6] = min(2 * own.load / max(uplink - f32(1), f32(0.5)), f32(10)) / 3 - 1
    out[7], out[8], out[9] = 2 * own.service - 1, own.weight / 2 - 1, 2 / (2 + own.messages)
    out[10], out[11], out[12] = own.rb != SILENT, own.relayed, own.progress * _PER_OCTAVE
    out[13], out[14], out[15] = own.sent / 3, own.left_ms == 1, rules.is_periodic
    out[16], out[17] = rules.ivue_share, rules.power_span
    out[18:] = 0
    for rb in range(rbs.shape[1]):
        if rb < rules.num_ivues:
            out[18] += rbs[1, rb] * _PER_OCTAVE / rules.num_ivues
        if rb >= rules.first_free_rb:
            out[19] += 2 * rbs[2, rb] / (rbs.shape[1] - rules.first_free_rb)
            out[20] += 2 * rbs[0, rb] * _PER_OCTAVE / (rbs.shape[1] - rules.first_free_rb)
    out[18] -= 1.5
    out[19] -= 1
    out[21:26] = phases[now]
    for wait in range(1, own.left_ms):  # Sum up what the rest of this message's time offers.
        later = phases[(now + wait) % rules.period]
        out[26] += later[_ANY_HELD] / 2
        out[27] += later[_ANY_HELD] * later[_BEST_RATE] / 2
        out[28] += later[_FREEST] / 4
        out[29] = max(out[29], later[_BEST_RATE])
        out[30] += later[_BEST_RATE] / 6
    out[31] = phases[(now + 1) % rules.period, _ANY_HELD] * (own.left_ms > 1)


@numeric_jit
def _rb_features(rules: Record, cells: Array, rbs: Array, now: int, out: Array) -> None:
    here, last = cells[now], cells[(now - 1) % rules.period]
    later = cells[(now + 1) % rules.period]
    for rb in range(len(out)):
        row = out[rb]
        for kind in range(_DANGER + 1):
            is_level = kind < 2 * _KINDS and kind % _KINDS <= _STATION
            row[kind] = here[kind, rb] * (_PER_OCTAVE if is_level else f32(1))
        row[14], row[15] = last[_LEVEL, rb] * _PER_OCTAVE, last[_STATION, rb] * _PER_OCTAVE
        row[16], row[17], row[18] = last[_BUSY, rb], last[_NEAR, rb], last[MINE, rb]
        row[19], row[20] = last[_KINDS + _BUSY, rb], later[_KINDS + _BUSY, rb]
        row[21], row[22] = min(rbs[3, rb], f32(6)) * f32(1 / 3), rbs[1, rb] * _PER_OCTAVE
        row[23] = rb < rules.num_ivues


@numeric_jit
def _features(
    packed: Array, memory: Memory, observations: Array, rows: Array, clock: int
) -> tuple[Array, Array]:
    rules, now = packed[0], clock % packed[0].period
    own = np.empty((len(rows), OWN_FEATURES), f32)
    per_rb = np.empty((len(rows), memory.rbs.shape[2], RB_FEATURES), f32)
    for place, row in enumerate(rows):
        seen, rbs = observations[row], memory.rbs[row]
        _own_features(rules, memory.own[row], seen, memory.phases[row], rbs, now, own[place])
        _rb_features(rules, memory.cells[row], rbs, now, per_rb[place])
    return own, per_rb.reshape(-1, RB_FEATURES)


class History:
    """The memory of `rows` pairs through one episode."""

    def __init__(self, scenario: Scenario, rows: int) -> None:
        period, rbs, ivues = scenario.cycle_steps, scenario.num_rbs, scenario.num_ivues
        powers_mw = [power for power in scenario.power_levels_mw if power > 0]
        budget_db = 10 * np.log10(powers_mw[-1] / scenario.noise_mw)
        self._rules = pack(
            {
                "period": period,
                "deadline_ms": scenario.deadline_ms,
                "num_ivues": ivues,
                "first_free_rb": ivues % rbs,  # If no RB is unused, all of them count.
                # This only serves to undo the observation's scale.
                "num_pairs": float(scenario.num_pairs),
                "span_levels": SPAN_DB / DB_PER_OCTAVE,
                "level_offset": (LEAST_POWER_DBM - scenario.noise_dbm) / DB_PER_OCTAVE,
                "snr_offset": (LEAST_GAIN_DB + budget_db) / DB_PER_OCTAVE,
                "threshold_level": np.log2(scenario.outage_threshold),
                "outage_rate": np.log2(1 + scenario.outage_threshold),
                "message_load": scenario.message_bits / scenario.bits_per_unit_rate,
                "is_periodic": float(scenario.is_periodic) * scenario.message_probability,
                "ivue_share": 4 * ivues / rbs - 2,
                "power_span": min(np.log10(powers_mw[-1] / powers_mw[0]), 4) / 4,
            }
        )
        own = np.zeros(rows, _OWN)
        own["rb"], own["service"] = SILENT, 0.5
        shapes = ((period, _DANGER + 1, rbs), (period, _QUIETEST_STATION + 1), (4, rbs))
        self.memory = Memory(own, *(np.zeros((rows, *shape), f32) for shape in shapes))
        self._clock = 0

    def observe(self, observations: Array) -> tuple[Array, Array, Array]:
        """Take in a subframe's observations.

        Returns the rows with a message worth sending, their own features, and their features of
        each RB.
        """
        given = (self._rules, self.memory, np.ascontiguousarray(observations, f32))
        rows = _take_in(*given, self._clock)
        own, per_rb = _features(*given, rows, self._clock)
        self._clock += 1
        return rows, own, per_rb

    def remember(self, rows: Array, rb: Array, relayed: Array, power_level: Array) -> None:
        """Note what these rows do; the rest are silent. `power_level` is 0 at full power."""
        _note(self.memory.own, rows, rb, relayed, power_level)


@numeric_jit
def _note(pairs: Array, rows: Array, rb: Array, relayed: Array, power_level: Array) -> None:
    for own in pairs:
        own.rb, own.relayed = SILENT, 0
    for place, row in enumerate(rows):
        own = pairs[row]
        own.rb = rb[place]
        own.relayed = relayed[place]
        own.power = power_level[place]
        own.sent += own.rb != SILENT
