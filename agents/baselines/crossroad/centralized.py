"""The paper's centralized algorithm: greedy mode, least reliable power, Hungarian matching.

A match is feasible if the pair is reliable, the pairs already on the RB stay so, and the RB's
I-VUE keeps its minimum rate on average (C1). Its source matches at most one pair to an RB. Here
further rounds match the rest, and treat all that is already on an RB as one interferer. A pair with
no feasible match sends at full power on an unused RB that is still empty, or else waits.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import exp1

from cv2x_env import Scenario, Snapshot, encode_action
from cv2x_env.radio.rates import rates_bps_hz
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import Array

# These costs are in bit/s/Hz. Their sizes set the order of the aims: first serve as many pairs
# reliably as possible, then serve the others as well as possible, and only then spare the I-VUEs.
_REJECTED_COST = 1e12
_INFEASIBLE_COST = 1e9
_OUTAGE_COST = 1e6


def outage_probability(signal: Array, interference: Array, threshold: float) -> Array:
    """Return the chance of an outage under Rayleigh fading, with one interferer.

    `signal` and `interference` are mean powers, in units of the noise.
    """
    ratio = threshold / np.maximum(signal, 1e-30)
    return 1 - np.exp(-ratio) / (1 + ratio * interference)


def ergodic_rate(signal: Array, interference: Array) -> Array:
    """Return the mean of log2(1 + SINR) under Rayleigh fading, with one interferer.

    `signal` and `interference` are mean powers, in units of the noise.
    """

    def in_nats(power: Array) -> Array:  # This is the mean of ln(1 + power x fading).
        inverse = 1 / np.clip(power, 0.01, None)
        return np.where(power > 0.01, np.exp(inverse) * exp1(inverse), power / (1 + power))

    # The formula gives 0 / 0 where the signal equals the interference.
    interference = np.where(
        abs(signal - interference) <= 1e-6 * signal, 1.00001 * signal + 1e-30, interference
    )
    return signal / (signal - interference) * (in_nats(signal) - in_nats(interference)) / np.log(2)


class _Offers(NamedTuple):
    """What each pair would do on each RB, as arrays (copies, pairs, RBs)."""

    mode: Array
    level: Array
    cost: Array


class Centralized:
    """The paper's centralized algorithm, run in each subframe on large-scale gains."""

    name = "centralized"
    centralized = True

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self._scenario = scenario
        self._table = scenario.rate_table()
        self._powers = scenario.power_levels_over_noise

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        waiting, gain = view.load_bits > 0, view.gain.astype(float)
        rb, mode, level = np.zeros((3, *waiting.shape), int)
        while waiting.any():
            offers = self._offers(gain, rb, mode, level)
            for env_index in np.flatnonzero(waiting.any(axis=1)):
                pairs = np.flatnonzero(waiting[env_index])
                rows, rbs = linear_sum_assignment(offers.cost[env_index, pairs])
                accepted = offers.cost[env_index, pairs[rows], rbs] < _REJECTED_COST
                matched, rbs = pairs[rows[accepted]], rbs[accepted]
                waiting[env_index] &= accepted.any()  # The rest wait for the next subframe.
                rb[env_index, matched], waiting[env_index, matched] = rbs, False
                mode[env_index, matched] = offers.mode[env_index, matched, rbs]
                level[env_index, matched] = offers.level[env_index, matched, rbs]
        return as_played(self._scenario, encode_action(self._scenario, rb, mode, level))

    def _offers(self, gain: Array, rb: Array, mode: Array, level: Array) -> _Offers:
        """Price each pair on each RB, given the pairs placed so far (those of level above 0)."""
        scenario, powers = self._scenario, self._powers
        pairs, ivues = scenario.num_pairs, scenario.num_ivues
        on_rb = (rb[..., None] == np.arange(scenario.num_rbs)) & (level > 0)[..., None]
        ivue_power = np.eye(ivues, scenario.num_rbs) * scenario.ivue_power_mw / scenario.noise_mw
        cross = gain[:, :pairs] * (1 - np.eye(pairs, pairs + 1))
        from_pairs = cross.swapaxes(1, 2) @ (on_rb * powers[level][..., None])  # (W, K + 1, F)
        from_ivues = gain[:, pairs:].swapaxes(1, 2) @ ivue_power
        heard = from_pairs + from_ivues
        direct, uplink = gain.diagonal(axis1=1, axis2=2)[:, :pairs, None], gain[:, :pairs, -1:]

        # Each pair takes the mode with the higher rate at full power, where V2I mode is allowed.
        open_to_relay = ~(on_rb & (mode == 1)[..., None]).any(axis=1) & ~ivue_power.any(axis=0)
        direct_sinr = powers[-1] * direct / (1 + heard[:, :pairs])
        uplink_sinr = powers[-1] * uplink / (1 + heard[:, pairs:])
        faster = rates_bps_hz(self._table, uplink_sinr) / 2 > rates_bps_hz(self._table, direct_sinr)
        relays = open_to_relay[:, None] & faster
        own = np.where(relays, uplink, direct)
        interference = np.where(relays, heard[:, pairs:], heard[:, :pairs])

        # Outage falls as power rises, so the number of levels that miss the limit is the index of
        # the lowest level that meets it.
        outages = outage_probability(
            powers[:, None, None, None] * own, interference, scenario.outage_threshold
        )
        too_weak = (outages > scenario.outage_probability).sum(axis=0)
        new_level = np.minimum(too_weak, len(powers) - 1)
        power = powers[new_level]
        cost = self._outage_cost(outages[-1])

        ivue_signal = from_ivues[:, pairs:]
        at_station = 1 + from_pairs[:, pairs:]
        cost += np.log2(1 + ivue_signal / at_station)
        cost -= np.log2(1 + ivue_signal / (at_station + power * uplink))
        shared, taken = np.s_[..., :ivues], on_rb.any(axis=1, keepdims=True)
        rejected = (too_weak == len(powers)) & (taken | ivue_power.any(axis=0))
        left = ergodic_rate(ivue_signal[shared], (at_station - 1 + power * uplink)[shared])
        rejected[shared] |= left < scenario.ivue_min_rate_bps_hz
        if taken.any():
            harm = self._harm(gain, rb, mode, level, power) @ on_rb.astype(float)
            cost += harm
            rejected |= harm >= _INFEASIBLE_COST
        return _Offers(relays.astype(int), new_level, np.where(rejected, _REJECTED_COST, cost))

    def _harm(self, gain: Array, rb: Array, mode: Array, level: Array, power: Array) -> Array:
        """Return the cost (copies, newcomer, placed pair) of joining each placed pair's RB."""
        scenario, pairs = self._scenario, self._scenario.num_pairs
        columns = np.where(mode == 1, pairs, np.arange(pairs))
        towards = np.take_along_axis(gain, columns[:, None], axis=2)  # (W, sender, victim)
        received = self._powers[level][..., None] * towards[:, :pairs]
        signal = received.diagonal(axis1=1, axis2=2)[:, None]
        shares_rb = (rb[:, :, None] == rb[:, None]) & ~np.eye(pairs, dtype=bool)
        ivue_on_rb = np.arange(scenario.num_ivues)[:, None] == rb[:, None]
        before = (received * shares_rb).sum(axis=1, keepdims=True)
        ivue_gain = (towards[:, pairs:] * ivue_on_rb).sum(axis=1, keepdims=True)
        before += ivue_gain * scenario.ivue_power_mw / scenario.noise_mw
        added = np.take_along_axis(power, rb[:, None], axis=2) * towards[:, :pairs]
        threshold = scenario.outage_threshold
        worse = self._outage_cost(outage_probability(signal, before + added, threshold))
        return worse - self._outage_cost(outage_probability(signal, before, threshold))

    def _outage_cost(self, outage: Array) -> Array:
        infeasible = outage > self._scenario.outage_probability
        return infeasible * (_INFEASIBLE_COST + _OUTAGE_COST * outage)
