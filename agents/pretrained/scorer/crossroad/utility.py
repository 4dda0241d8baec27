"""What each of a pair's choices would be worth to everyone, given what the others chose.

It is the pair's own prospect after that subframe, less the fall in the prospects of whoever else is
on the RB, less the price of the I-VUE's lost capacity or of an empty cell. It reads the true gains,
so it serves in training only. Powers are in units of the noise, and worth in satisfied messages.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Scenario
from cv2x_env.core.arrays import Record, pack
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32, log2

from ....baselines.arrays import FADING_LOSS, Array
from .policy import Menu

# A prospect is given at this many loads, from none to the whole message, and is linear between
# them.
KNOTS = 10
IF_SILENT = KNOTS  # One more prospect has this index: that of a pair which stays silent.


class Samples(NamedTuple):
    """The pairs with a message worth sending. Each array has one entry for each, in row order."""

    rows: Array
    choices: Array
    loads: Array
    weights: Array  # This is the worth of satisfying the message.
    # These hold after this subframe, as shares of the weight.
    prospects: Array  # (entries, KNOTS + 1)
    fading: Array  # (entries, 2) The signal and the interference fade alike for all choices.


class _Air(NamedTuple):
    """The transmissions of one copy in one subframe, for each RB."""

    gain: Array
    # The power at each receiver and at the base station is a float64, so that one pair's part can
    # be subtracted from it.
    heard: Array
    relays: Array  # This counts the pairs that send to the base station.
    senders: Array  # This lists the senders' entries in `Samples`.
    counts: Array


def pack_rules(scenario: Scenario, harm_charge: float) -> Array:
    """Pack the constants that `choice_utilities` reads into one record."""
    message_load = scenario.message_bits / scenario.bits_per_unit_rate
    return pack(
        {
            "num_pairs": scenario.num_pairs,
            "num_ivues": scenario.num_ivues,
            "per_noise": 1 / scenario.noise_mw,
            "ivue_power_mw": float(scenario.ivue_power_mw),
            "threshold": float(scenario.outage_threshold),
            "knots_per_load": (KNOTS - 1) / message_load,
            "harm_charge": float(harm_charge),
        }
    )


@numeric_jit
def _prospect(
    rules: Record, samples: Samples, entry: int, relayed: int, signal: float, interference: float
) -> float:
    """Return a message's weighted prospect after its pair has sent in this subframe.

    A Rayleigh signal that is above the threshold exceeds it by a margin that is Rayleigh too.
    """
    clear = signal / (signal + rules.threshold * (f32(1) + interference))
    margin = signal * samples.fading[entry, 0] / (f32(1) + interference * samples.fading[entry, 1])
    rate = log2(f32(1) + rules.threshold + margin) * (f32(0.5) if relayed else f32(1))
    place = (samples.loads[entry] - rate) * rules.knots_per_load
    if place <= 0:
        return clear * samples.weights[entry]
    knot = min(int(place), KNOTS - 2)
    low, high = samples.prospects[entry, knot], samples.prospects[entry, knot + 1]
    return clear * samples.weights[entry] * (low + (place - f32(knot)) * (high - low))


@numeric_jit
def _air(rules: Record, menu: Menu, samples: Samples, first: int, last: int, gain: Array) -> _Air:
    """Add up what one copy's pairs chose. `gain` is (K + M, K + 1), with the base station last."""
    pairs, rbs = rules.num_pairs, menu.rb[-1] + 1
    heard, relays = np.zeros((rbs, pairs + 1)), np.zeros(rbs, np.int64)
    senders, counts = np.empty((rbs, last - first), np.int64), np.zeros(rbs, np.int64)
    for rb in range(rules.num_ivues):
        for end in range(pairs + 1):
            heard[rb, end] = rules.ivue_power_mw * rules.per_noise * gain[pairs + rb, end]
    for entry in range(first, last):
        choice, pair = samples.choices[entry], samples.rows[entry] % pairs
        if choice:
            rb, power = menu.rb[choice], menu.power_mw[choice] * rules.per_noise
            senders[rb, counts[rb]] = entry
            counts[rb], relays[rb] = counts[rb] + 1, relays[rb] + menu.relayed[choice]
            for end in range(pairs + 1):
                heard[rb, end] += power * gain[pair, end]
    return _Air(gain, heard, relays, senders, counts)


@numeric_jit
def _lost_capacity(uplink: float, rest: float, more: float) -> float:
    """Return the bit/s/Hz that an I-VUE loses when the interference `more` joins the `rest`."""
    before, faded = f32(1 + FADING_LOSS * max(rest, 0)), f32(FADING_LOSS) * uplink
    return log2((f32(1) + faded / before) / (f32(1) + faded / (before + more)))


@numeric_jit
def _fill_row(
    rules: Record,
    menu: Menu,
    starts: Array,
    samples: Samples,
    air: _Air,
    prices: Array,
    entry: int,
    row: Array,
) -> None:
    """Fill `row` with the utility of each of one pair's choices.

    The choices on RB `rb` are those from `starts[rb]` up to `starts[rb + 1]`.
    """
    pairs, unit, gain, heard = rules.num_pairs, rules.per_noise, air.gain, air.heard
    made, pair = samples.choices[entry], samples.rows[entry] % pairs
    row[0] = samples.weights[entry] * samples.prospects[entry, IF_SILENT]
    for rb in range(len(heard)):
        is_here = menu.rb[made] == rb
        own_power = menu.power_mw[made] * unit * f32(is_here)
        other_relays = air.relays[rb] - menu.relayed[made] * is_here
        for choice in range(starts[rb], starts[rb + 1]):
            relayed, power = menu.relayed[choice], menu.power_mw[choice] * unit
            end = pairs if relayed else pair
            others = f32(max(heard[rb, end] - own_power * gain[pair, end], 0))
            row[choice] = 0
            if not (relayed and other_relays):
                row[choice] = _prospect(
                    rules, samples, entry, relayed, power * gain[pair, end], others
                )
            if rb >= rules.num_ivues:
                row[choice] -= prices[1] * f32(air.counts[rb] == is_here)
            else:
                uplink = rules.ivue_power_mw * unit * gain[pairs + rb, pairs]
                rest = heard[rb, pairs] - uplink - own_power * gain[pair, pairs]
                more = power * gain[pair, pairs] * samples.fading[entry, 1]
                row[choice] -= prices[0] * _lost_capacity(uplink, rest, more)
        for place in range(air.counts[rb]):
            victim = air.senders[rb, place]
            its, other = samples.choices[victim], samples.rows[victim] % pairs
            via_station = menu.relayed[its]
            if victim == entry or (via_station and other_relays > 1):
                continue
            end = pairs if via_station else other
            signal = menu.power_mw[its] * unit * gain[other, end]
            rest = f32(max(heard[rb, end] - signal - own_power * gain[pair, end], 0))
            undisturbed = _prospect(rules, samples, victim, via_station, signal, rest)
            for choice in range(starts[rb], starts[rb + 1]):
                left = f32(0)
                if not (via_station and menu.relayed[choice]):
                    more = menu.power_mw[choice] * unit * gain[pair, end]
                    left = _prospect(rules, samples, victim, via_station, signal, rest + more)
                row[choice] -= rules.harm_charge * (undisturbed - left)


@numeric_jit
def choice_utilities(
    packed: Array, menu: Menu, samples: Samples, gains: Array, prices: Array
) -> Array:
    """Return the utility of each choice of each sampled pair, as an array (entries, choices).

    `gains` is a snapshot's. `prices` (copies, 2) holds the prices of capacity and of an empty cell.
    """
    rules, utilities = packed[0], np.empty((len(samples.rows), len(menu.rb)), f32)
    ends = np.searchsorted(samples.rows, np.arange(len(gains) + 1) * rules.num_pairs)
    starts = np.searchsorted(menu.rb, np.arange(menu.rb[-1] + 2))
    for env_index in range(len(gains)):
        air = _air(rules, menu, samples, ends[env_index], ends[env_index + 1], gains[env_index])
        for entry in range(ends[env_index], ends[env_index + 1]):
            _fill_row(rules, menu, starts, samples, air, prices[env_index], entry, utilities[entry])
    return utilities
