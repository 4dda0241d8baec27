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

KNOTS = 10  # a prospect is linear between this many loads left, from none to the whole message
IF_SILENT = KNOTS  # the place of one more prospect


class Samples(NamedTuple):
    """One entry for each pair with a message worth sending, in order of rows."""

    rows: Array
    choices: Array
    loads: Array
    weights: Array  # of satisfying the message
    prospects: Array  # (entries, KNOTS + 1) after this subframe, as shares of the weight
    fading: Array  # (entries, 2) of its signal and its interference, the same for all choices


class _Air(NamedTuple):
    """One world in one subframe, RB by RB."""

    gain: Array
    heard: Array  # at each receiver and the mast; float64, so that a pair's part can be taken off
    relays: Array  # how many send to the mast
    senders: Array  # their entries
    counts: Array


def pack_rules(scenario: Scenario, harm_charge: float) -> Array:
    """The constants of `choice_utilities`."""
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
    """After sending. A Rayleigh signal that is above the threshold is so by a Rayleigh margin."""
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
    """Add up what one world's entries chose. `gain` is (K + M, K + 1), with the mast last."""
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
    """An I-VUE's, in bit/s/Hz, when `more` joins the `rest` at the mast."""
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
    """The utilities of one entry's choices. Those of each RB begin at its place in `starts`."""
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
            via_mast = menu.relayed[its]
            if victim == entry or (via_mast and other_relays > 1):
                continue
            end = pairs if via_mast else other
            signal = menu.power_mw[its] * unit * gain[other, end]
            rest = f32(max(heard[rb, end] - signal - own_power * gain[pair, end], 0))
            undisturbed = _prospect(rules, samples, victim, via_mast, signal, rest)
            for choice in range(starts[rb], starts[rb + 1]):
                left = f32(0)
                if not (via_mast and menu.relayed[choice]):
                    more = menu.power_mw[choice] * unit * gain[pair, end]
                    left = _prospect(rules, samples, victim, via_mast, signal, rest + more)
                row[choice] -= rules.harm_charge * (undisturbed - left)


@numeric_jit
def choice_utilities(
    packed: Array, menu: Menu, samples: Samples, gains: Array, prices: Array
) -> Array:
    """(entries, choices). `gains` is a snapshot's; `prices` (worlds, 2) of capacity and cells."""
    rules, utilities = packed[0], np.empty((len(samples.rows), len(menu.rb)), f32)
    ends = np.searchsorted(samples.rows, np.arange(len(gains) + 1) * rules.num_pairs)
    starts = np.searchsorted(menu.rb, np.arange(menu.rb[-1] + 2))
    for world in range(len(gains)):
        air = _air(rules, menu, samples, ends[world], ends[world + 1], gains[world])
        for entry in range(ends[world], ends[world + 1]):
            _fill_row(rules, menu, starts, samples, air, prices[world], entry, utilities[entry])
    return utilities
