"""When each pair's messages arrive, if not together.

Gaps between arrivals are drawn ahead at each slow update, so that the subframe's kernel is the same
for every kind of arrivals.
"""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import inline, kernel
from ...core.parts import PartError, call_part, part_name
from .scenario import Scenario
from .state import Radio

_LONGEST_GAP_MS = 10**9
_GAPS_FOR_A_START = 1024  # of each pair; enough to hold its rare long ones


@inline
def _wait_ms(constants: Record, key: int, counter: int) -> int:
    """Geometric, which is what an exponential wait is in whole subframes."""
    mean_ms = np.float64(constants.mean_gap_ms) - constants.message_period_ms
    if mean_ms <= 0:
        return 0
    return int(draws.exponential(key, counter) / np.log1p(1 / mean_ms))


@kernel
def draw_gaps(packed: Array, radio: Radio, clock_ms: int, start: int, stop: int) -> None:
    """A period and a random wait, as in TR 37.885's aperiodic traffic."""
    constants, (_, pairs, slots) = packed[0], radio.gaps_ms.shape
    for world in range(start, stop):
        key = draws.stream(radio.keys[world], draws.ARRIVAL, clock_ms)
        for pair in range(pairs):
            for slot in range(slots):
                wait_ms = _wait_ms(constants, key, pair * slots + slot)
                radio.gaps_ms[world, pair, slot] = constants.message_period_ms + wait_ms


def ask_for_gaps(scenario: Scenario, radio: Radio, clock_ms: int, start: int, stop: int) -> None:
    """Call the user's `arrivals(rng, pairs)`, which gives a gap for each entry of `pairs`.

    In a new world, whose `clock_ms` is 0, this also places each pair's first arrival.
    """
    for world in range(start, stop):
        rng = draws.generator(radio.keys[world], draws.ARRIVAL, clock_ms)
        radio.gaps_ms[world] = _own_gaps_ms(scenario, rng, radio.gaps_ms.shape[2])
        if clock_ms == 0:
            radio.pairs["next_arrival_ms"][world] = _first_arrivals_ms(scenario, rng)


def _own_gaps_ms(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """(K, count), checked."""
    assert callable(scenario.arrivals)
    label = f"arrivals {part_name(scenario.arrivals)}"
    limits = (scenario.deadline_ms, _LONGEST_GAP_MS)
    pairs = np.arange(scenario.num_pairs).repeat(count)
    unit = "ms; messages come deadline_ms apart or more"
    gaps_ms = call_part(
        label, scenario.arrivals, rng, pairs, shape=pairs.shape, limits=limits, unit=unit
    )
    if (gaps_ms != np.floor(gaps_ms)).any():
        raise PartError(f"{label} must return whole milliseconds: round its gaps")
    return gaps_ms.reshape(scenario.num_pairs, count)


def _first_arrivals_ms(scenario: Scenario, rng: np.random.Generator) -> Array:
    """(K,) waits from a random moment of a long run, which tends to fall in a long gap."""
    times_ms = _own_gaps_ms(scenario, rng, _GAPS_FOR_A_START).cumsum(axis=1)
    waits_ms = times_ms - 1 - rng.integers(times_ms[:, -1:].astype(np.int64))
    return waits_ms.min(axis=1, where=waits_ms >= 0, initial=_LONGEST_GAP_MS)


@kernel
def place_first_arrivals(packed: Array, radio: Radio, start: int, stop: int) -> None:
    """Start each pair at a random point between two arrivals; but see `ask_for_gaps`."""
    constants = packed[0]
    period_ms = constants.message_period_ms
    for world in range(start, stop):
        key = draws.stream(radio.keys[world], draws.ARRIVAL, -1)
        for index in range(constants.num_pairs):
            pair = radio.pairs[world, index]
            if constants.is_periodic:
                pair.next_arrival_ms = draws.below(key, index, period_ms)
                pair.arrival_ms = pair.next_arrival_ms - period_ms
                continue
            if not constants.own_arrivals:  # a wait has no memory: what is left is a whole one
                spare_gap_ms = radio.gaps_ms[world, index, radio.gaps_ms.shape[2] - 1]
                first_ms = int(draws.uniform(key, index) * constants.mean_gap_ms)
                pair.next_arrival_ms = first_ms if first_ms < period_ms else spare_gap_ms
            pair.arrival_ms = -constants.deadline_ms
