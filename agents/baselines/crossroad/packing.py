"""A central scheduler that packs each subframe greedily, from large-scale gains.

It first admits the cheapest messages that fit into the unused RBs' remaining time. Then it keeps
adding the transmission (pair, RB, mode, power) that most raises the subframe's utility: weighted
progress, less the risk of outage and a price on the I-VUEs' lost capacity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cv2x_env import Policy, Scenario, Snapshot, Task, encode_action
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.jit import inline
from cv2x_env.core.vector_math import f32
from cv2x_env.radio.rates import tabulated_rate
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import FADING_LOSS, Array, mode_rates
from ..ranking import Ranking
from ..tuning import fitted_on, stored_for, tune

_PARAMETERS = {
    "budget": (1.0, 0.8, 0.9, 1.15, 1.3, 1.6),
    "capacity_price": (2.5, 0.5, 1.0, 1.5, 5.0, 10.0),
    "urgency": (1.0, -0.5, 0.0, 0.5, 2.0, 4.0, 8.0),
    "outage_cost": (8.0, 1.0, 2.0, 4.0, 16.0, 48.0, 150.0, 500.0),
    "spare_weight": (0.5, 0.1, 0.25, 0.75, 1.0),
    "sharing_cost": (0.15, 0.0, 0.05, 0.3, 0.5, 1.0, 3.0),
}


class _Terms(NamedTuple):
    """What the scheduler knows of one copy's subframe. Powers are in units of the noise."""

    gain: Array  # (K + M, K + 1)
    weight: Array  # (K,) This is the utility of 1 bit/s/Hz of progress.
    useful_rate: Array  # (K,) This rate finishes the message at once.
    least_rate: Array  # (K,) This rate just meets the deadline.
    ivue_power: float
    outage_threshold: float
    outage_cost: float
    capacity_price: float
    sharing_cost: float
    rate_table: Array


@inline
def _utility(terms: _Terms, rb: int, members: Array, relayed: Array, power: Array) -> float:
    """Return the utility of one RB when `members` send on it."""
    gain = terms.gain
    station = len(terms.weight)
    ivue = station + rb
    utility = 0.0
    has_ivue = ivue < len(gain)
    for pair in members:
        column = station if relayed[pair] else pair
        noise = 1 + (terms.ivue_power * gain[ivue, column] if has_ivue else 0.0)
        for other in members:
            if other != pair:
                if relayed[pair] and relayed[other]:
                    return -math.inf
                noise += power[other] * gain[other, column]
        sinr = power[pair] * gain[pair, column] / noise
        if len(terms.rate_table):
            rate = float(tabulated_rate(terms.rate_table, f32(FADING_LOSS * sinr)))
        else:
            rate = math.log2(1 + FADING_LOSS * sinr)
        rate *= 0.5 if relayed[pair] else 1.0
        outage = terms.outage_threshold / (terms.outage_threshold + sinr)
        on_pace = min(1.0, rate / terms.least_rate[pair])
        utility += terms.weight[pair] * min(rate, terms.useful_rate[pair]) * on_pace
        utility -= terms.outage_cost * outage
    if has_ivue:
        noise = 1.0
        for pair in members:
            noise += power[pair] * gain[pair, station]
        utility += terms.capacity_price * math.log2(
            1 + terms.ivue_power * gain[ivue, station] / noise
        )
    return utility - terms.sharing_cost * max(len(members) - (not has_ivue), 0)


@numeric_jit
def _pack(terms: _Terms, option_relayed: Array, option_power: Array, rbs: int) -> Array:
    """Return each pair's RB and option as an array (K, 2), with -1 for silence."""
    pairs, ivues = len(terms.weight), len(terms.gain) - len(terms.weight)
    chosen = np.full((pairs, 2), -1)
    members, counts = np.zeros((rbs, pairs), np.int64), np.zeros(rbs, np.int64)
    relayed, power = np.zeros(pairs, np.bool_), np.zeros(pairs)
    # These describe the best transmission to add to each RB.
    rise, offer = np.zeros(rbs), np.full((rbs, 2), -1)
    placed, changed_rb = -1, -1
    while True:
        for rb in range(rbs):
            if rb != changed_rb and offer[rb, 0] != placed:
                continue
            count, rise[rb] = counts[rb], 0.0
            before = _utility(terms, rb, members[rb, :count], relayed, power)
            for pair in range(pairs):
                for option in range(len(option_power)):
                    forbidden = option_relayed[option] and rb < ivues
                    if forbidden or chosen[pair, 0] >= 0 or terms.weight[pair] == 0:
                        continue
                    members[rb, count] = pair
                    relayed[pair], power[pair] = option_relayed[option], option_power[option]
                    gained = _utility(terms, rb, members[rb, : count + 1], relayed, power) - before
                    if gained > rise[rb]:
                        rise[rb], offer[rb, 0], offer[rb, 1] = gained, pair, option
        changed_rb = int(rise.argmax())
        if rise[changed_rb] <= 0:
            return chosen
        placed, option = offer[changed_rb, 0], offer[changed_rb, 1]
        chosen[placed, 0], chosen[placed, 1] = changed_rb, option
        relayed[placed], power[placed] = option_relayed[option], option_power[option]
        members[changed_rb, counts[changed_rb]] = placed
        counts[changed_rb] += 1


@numeric_jit
def _pack_all(by_copy: Any, shared: Any, options: Any) -> Array:
    """Run `_pack` for each copy of a batch, and return an array (copies, K, 2)."""
    gain, weight, useful_rate, least_rate = by_copy
    chosen = np.empty((*weight.shape, 2), np.int64)
    for copy in range(len(gain)):
        terms = _Terms(gain[copy], weight[copy], useful_rate[copy], least_rate[copy], *shared)
        chosen[copy] = _pack(terms, *options)
    return chosen


class Packing:
    """A central scheduler that packs each subframe greedily."""

    name = "packing"
    centralized = True

    def __init__(self, scenario: Scenario, **parameters: float) -> None:
        self._scenario, self._parameters = scenario, parameters
        self._table = scenario.rate_table()
        top = scenario.num_power_levels - 1
        self._option_mode, self._option_level = np.array([(0, top), (0, 1), (1, top)]).T.copy()
        powers = scenario.power_levels_over_noise
        self._option_power = powers[self._option_level]

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        scenario, parameters = self._scenario, self._parameters
        time_left = view.pair_time_left_ms.clip(1)
        useful_rate = view.load_bits.astype(float) / scenario.bits_per_unit_rate
        weight = self._weights(view, useful_rate, time_left)
        shared = (
            scenario.ivue_power_mw / scenario.noise_mw,
            scenario.outage_threshold,
            parameters["outage_cost"],
            parameters["capacity_price"] / 16,  # An undisturbed I-VUE has about 16 bit/s/Hz.
            parameters["sharing_cost"],
            self._table,
        )
        options = (self._option_mode == 1, self._option_power, scenario.num_rbs)
        by_copy = (view.gain, weight, useful_rate, useful_rate / time_left)
        rb, option = np.moveaxis(_pack_all(by_copy, shared, options), 2, 0)
        mode, level = self._option_mode[option], self._option_level[option]
        return as_played(scenario, encode_action(scenario, rb.clip(0), mode, level) * (rb >= 0))

    def _weights(self, view: Snapshot, useful_rate: Array, time_left: Array) -> Array:
        """Return what 1 bit/s/Hz of progress is worth to each pair.

        A subframe alone on an RB is then worth about 1 to an admitted pair, and 0 to a pair whose
        message is already lost.
        """
        scenario, parameters = self._scenario, self._parameters
        pairs, unused = scenario.num_pairs, scenario.num_rbs - scenario.num_ivues
        snr = view.gain[:, :pairs].astype(float) * self._option_power[0]
        direct, relayed = mode_rates(self._table, snr.diagonal(axis1=1, axis2=2), snr[..., -1])
        alone = np.maximum(direct, relayed * (unused > 0)).clip(1e-9)
        need = useful_rate / alone
        hopeful = (need > 0) & ~view.had_outage & (need < time_left + 0.5)
        subframes = np.where(hopeful, np.ceil(need), np.inf)
        order = np.argsort(np.where(hopeful, need, np.inf), axis=1, kind="stable")
        queued = np.empty_like(need)
        np.put_along_axis(queued, order, np.take_along_axis(subframes, order, 1).cumsum(1), 1)
        admitted = queued <= parameters["budget"] * max(unused, 1) * time_left
        urgent = 1 + parameters["urgency"] * np.minimum(subframes / time_left, 1)
        priority = np.where(
            admitted, urgent, parameters["spare_weight"] * (1 + parameters["urgency"] / 2)
        )
        return hopeful * priority / np.minimum(alone, useful_rate).clip(1e-9)


def packing(scenario: Scenario, seed: int = 0, task: Task | None = None) -> Policy:
    """Make the policy `packing`, with parameters that are tuned for the scenario."""
    # The stored parameters are those that `tune` finds with an effort of 1, or of 0.5 for k40.
    ranking = Ranking.of(scenario, task, anonymous=False)
    stored = stored_for("packing", scenario, ranking)
    parameters = stored or tune(Packing, scenario, ranking, 0.2, **_PARAMETERS)
    return fitted_on(scenario, Packing(scenario, **parameters))
