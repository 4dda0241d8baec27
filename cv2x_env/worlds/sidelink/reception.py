"""What becomes of a packet at each receiver."""

from ...broadcast.counting import draw_receiver, first_cause
from ...broadcast.links import in_sight, sinr_of
from ...broadcast.lookup import look_up
from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from .air import Air
from .state import BLER_FROM_DB, BLER_STEPS_PER_DB, BLER_TO_DB, Tables

_LAST_STEP = f32((BLER_TO_DB - BLER_FROM_DB) * BLER_STEPS_PER_DB)


@inline
def _bler_step(sinr: float) -> float:
    steps = (DB_PER_OCTAVE * log2(sinr) - f32(BLER_FROM_DB)) * f32(BLER_STEPS_PER_DB)
    steps = steps if steps > f32(0) else f32(0)
    return steps if steps < _LAST_STEP else _LAST_STEP


@inline
def decide(tables: Tables, air: Air, key: int, place: int, first: int, power_mw: Array) -> None:
    """Fill `air.outcome` for the places from `first` on: the first cause that applies."""
    rules = tables.packed[0]
    total_mw, agents, subframes = air.total_mw[first:], air.agent[first:], air.subframe[first:]
    draw, alone, disturbed, outcome = air.work[0], air.work[1], air.work[2], air.outcome
    own_key, per_noise = draws.stream(key, 0, air.agent[place]), f32(1) / rules.noise_mw
    for index in range(len(power_mw)):
        draw[index] = draws.uniform(own_key, agents[index])
    for index in range(len(power_mw)):
        alone[index] = _bler_step(power_mw[index] * per_noise)
        disturbed[index] = _bler_step(sinr_of(rules.noise_mw, power_mw[index], total_mw[index]))
    subframe, sensing_mw, bler = air.subframe[place], rules.sensing_mw, tables.bler
    look_up(bler, alone[: len(power_mw)], outcome, air.entries)
    look_up(bler, disturbed[: len(power_mw)], outcome, air.entries)
    for index in range(len(power_mw)):
        outcome[index] = first_cause(
            subframes[index] == subframe,
            power_mw[index] < sensing_mw,
            draw[index] < alone[index],
            draw[index] < disturbed[index],
        )


@helper
def sample(
    rules: Record,
    own: Record,
    air: Air,
    key: int,
    place: int,
    first: int,
    distance_m: Array,
    power_mw: Array,
) -> None:
    """Keep, for the records, what happened at one counted receiver drawn at random."""
    index = draw_receiver(own, key, air.agent, place, first, distance_m)
    if index >= 0:
        own.sample_outcome, own.sample_los = (
            air.outcome[index],
            in_sight(rules, air, place, first + index),
        )
        own.sample_sinr = sinr_of(rules.noise_mw, power_mw[index], air.total_mw[first + index])
