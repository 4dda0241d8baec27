"""A central scheduler that aims at `fair_score`, from large-scale gains and who has been served.

In each subframe it keeps adding the transmission (pair, RB, mode, power) that most raises the
subframe's utility. Then it takes each one out in turn, and adds the best again.

Utility is in messages: a pair's progress, weighted up if it is starved or short of time, less
its risk of outage and a price on the I-VUEs' lost capacity. Powers are in units of the noise.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Scenario, Snapshot, encode_action
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.jit import inline
from cv2x_env.core.vector_math import f32, log2
from cv2x_env.radio.rates import rate_bps_hz
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import FADING_LOSS, Array, mode_rates

PARAMETERS = {
    "starvation": 0.3,  # A pair's weight falls with its satisfied rate, by this exponent.
    "prior_messages": 1.0,  # This many messages smooth the satisfied rate early in an episode.
    "commitment": 0.5,  # A pair's weight falls with the share of its load left, by this exponent.
    "urgency": 6.0,
    "urgency_power": 1.3,
    "hope": 0.3,  # A message is given up once it is this many subframes behind.
    # Progress counts in full only if the rate is at least `pace` times the rate that just meets the
    # deadline. Below that, it is discounted in proportion.
    "pace": 1.3,
    "finishing": 2.0,  # A rate beyond this many times the load is worth nothing.
    "outage_cost": 1.0,
    "sunk_cost": 1.0,  # An outage costs this much more, times the share that is already sent.
    "airtime_cost": 0.01,
    # Each octave of power costs this, as a quiet sender leaves room for others.
    "power_cost": 0.01,
    "capacity_price": 4.0,
    # The first pair on an I-VUE's RB pays this share of the capacity price, as others can then join
    # it cheaply.
    "opening_price": 0.8,
}
LEVERS = ("mode", "power", "ivue_rbs")
_PASSES = 2
# These are the rows of the array that `FairPacking._terms` returns for one copy.
_UTILITY, _USEFUL_RATE, _PER_PACE_RATE, _OUTAGE_COST = range(4)
_NOBODY = -1


class _Rules(NamedTuple):
    """The constants that all copies of a batch share."""

    relayed: Array  # An option is a mode and a power. The first three arrays have a value for each.
    power: Array
    cost: Array
    first_rb: int
    num_rbs: int
    ivue_power: float  # These three numbers are float32.
    outage_threshold: float
    opening_price: float
    rate_table: Array


class _Schedule(NamedTuple):
    """The transmissions that are planned so far for one copy's subframe."""

    rb: Array  # (K,) This is each pair's RB, or _NOBODY.
    option: Array  # (K,)
    rise: Array  # (RBs, K) The utility rises by this if the pair joins the RB with its best option.
    best_option: Array  # (RBs, K)
    heard: Array  # (K + 1,) This and `trial` are scratch space.
    trial: Array


@inline
def _utility(terms: Array, pair: int, sinr: float, hops: float, rules: _Rules) -> float:
    threshold = rules.outage_threshold
    rate = rate_bps_hz(rules.rate_table, f32(FADING_LOSS) * sinr) / hops
    on_pace = min(f32(1), rate * terms[_PER_PACE_RATE, pair])
    progress = terms[_UTILITY, pair] * min(rate, terms[_USEFUL_RATE, pair]) * on_pace
    return progress - terms[_OUTAGE_COST, pair] * threshold / (threshold + sinr)


@numeric_jit
def _price_rb(
    rules: _Rules, gain: Array, towards: Array, terms: Array, price: float, plan: _Schedule, rb: int
) -> None:
    """Fill this RB's row of `plan.rise`.

    `towards` is the pairs' part of `gain`, transposed. An extra last row holds their own links.
    """
    pairs, heard, trial, rise = len(plan.rb), plan.heard, plan.trial, plan.rise[rb]
    station = pairs
    has_ivue, has_relay = pairs + rb < len(gain), False
    heard[:] = 1
    for sender in range(pairs):
        if plan.rb[sender] == rb:
            relayed, power = rules.relayed[plan.option[sender]], rules.power[plan.option[sender]]
            has_relay |= relayed
            own = station if relayed else sender
            without_own = heard[own]
            for column in range(pairs + 1):
                heard[column] += power * gain[sender, column]
            heard[own] = without_own
    ivue_signal = rules.ivue_power * gain[pairs + rb, station] if has_ivue else f32(0)
    if has_ivue:
        for column in range(pairs):
            heard[column] += rules.ivue_power * gain[pairs + rb, column]
    if heard[station] == 1:
        price = price * rules.opening_price
    direct = towards[pairs + 1]
    uplink = towards[station]
    rise[:] = 0
    for option in range(len(rules.power)):
        power = rules.power[option]
        relays = rules.relayed[option]
        if relays and (has_ivue or has_relay):
            continue
        for pair in range(pairs):
            sinr = (
                power * uplink[pair] / heard[station]
                if relays
                else power * direct[pair] / heard[pair]
            )
            trial[pair] = _utility(terms, pair, sinr, f32(1 + relays), rules)
        for victim in range(pairs):
            if plan.rb[victim] == rb:
                relayed = rules.relayed[plan.option[victim]]
                column, hops = (station, f32(2)) if relayed else (victim, f32(1))
                signal, noise = (
                    rules.power[plan.option[victim]] * gain[victim, column],
                    heard[column],
                )
                before, leak = (
                    _utility(terms, victim, signal / noise, hops, rules),
                    towards[column],
                )
                for pair in range(pairs):
                    sinr = signal / (noise + power * leak[pair])
                    trial[pair] += _utility(terms, victim, sinr, hops, rules) - before
        if has_ivue:
            noise = heard[station]
            before = log2(f32(1) + ivue_signal / noise)
            for pair in range(pairs):
                after = log2(f32(1) + ivue_signal / (noise + power * uplink[pair]))
                trial[pair] += price * (after - before)
        for pair in range(pairs):
            gained = trial[pair] - rules.cost[option]
            if gained > rise[pair] and terms[_UTILITY, pair] > 0:
                rise[pair], plan.best_option[rb, pair] = gained, option


@numeric_jit
def _fill(
    rules: _Rules, gain: Array, towards: Array, terms: Array, price: float, plan: _Schedule
) -> None:
    """Add transmissions for as long as one raises the utility."""
    while True:
        most, chosen, chosen_rb = f32(0), _NOBODY, _NOBODY
        for pair in range(len(plan.rb)):
            if plan.rb[pair] == _NOBODY and terms[_UTILITY, pair] > 0:
                for rb in range(rules.first_rb, rules.num_rbs):
                    if plan.rise[rb, pair] > most:
                        most, chosen, chosen_rb = plan.rise[rb, pair], pair, rb
        if chosen == _NOBODY:
            return
        plan.rb[chosen], plan.option[chosen] = chosen_rb, plan.best_option[chosen_rb, chosen]
        _price_rb(rules, gain, towards, terms, price, plan, chosen_rb)


@numeric_jit
def _pack(rules: _Rules, gains: Array, all_terms: Array, prices: Array) -> tuple[Array, Array]:
    """Return each pair's RB (or _NOBODY) and its option, as two arrays (copies, K)."""
    num_envs, _, pairs = all_terms.shape
    rbs = np.full((num_envs, pairs), _NOBODY)
    options = np.zeros((num_envs, pairs), np.int64)
    rise, best = np.zeros((rules.num_rbs, pairs), f32), np.zeros((rules.num_rbs, pairs), np.int64)
    heard, trial, towards = (
        np.zeros(pairs + 1, f32),
        np.zeros(pairs, f32),
        np.zeros((pairs + 2, pairs), f32),
    )
    for env_index in range(num_envs):
        gain = gains[env_index]
        terms = all_terms[env_index]
        price = prices[env_index]
        plan = _Schedule(rbs[env_index], options[env_index], rise, best, heard, trial)
        for pair in range(pairs):
            for column in range(pairs + 1):
                towards[column, pair] = gain[pair, column]
            towards[pairs + 1, pair] = gain[pair, pair]
        for rb in range(rules.first_rb, rules.num_rbs):
            _price_rb(rules, gain, towards, terms, price, plan, rb)
        _fill(rules, gain, towards, terms, price, plan)
        for turn in range(_PASSES * pairs):
            rb, plan.rb[turn % pairs] = plan.rb[turn % pairs], _NOBODY
            if rb != _NOBODY:
                _price_rb(rules, gain, towards, terms, price, plan, rb)
                _fill(rules, gain, towards, terms, price, plan)
    return rbs, options


class FairPacking:
    """A central scheduler that aims at `fair_score`.

    For an ablation, `without` takes one choice away from it: "mode", "power" or "ivue_rbs".
    """

    name = "fair-packing"
    centralized = True
    parameters = PARAMETERS

    def __init__(
        self, scenario: Scenario, seed: int = 0, without: str | None = None, **parameters: float
    ) -> None:
        if without not in (None, *LEVERS):
            raise ValueError(f"without must be one of {', '.join(LEVERS)}, not {without!r}")
        self._scenario, self._parameters = scenario, PARAMETERS | parameters
        top = scenario.num_power_levels - 1
        levels = range(top if without == "power" else 1, top + 1)
        self._relays = without != "mode" and scenario.num_rbs > scenario.num_ivues
        options = [(mode, level) for mode in range(1 + self._relays) for level in levels]
        self._mode, self._level = np.array(options).T
        powers = scenario.power_levels_over_noise
        octaves = np.log2(powers[self._level] / powers[1])
        self._rules = _Rules(
            self._mode == 1,
            powers[self._level].astype(f32),
            (self._parameters["airtime_cost"] + self._parameters["power_cost"] * octaves).astype(
                f32
            ),
            scenario.num_ivues * (without == "ivue_rbs"),
            scenario.num_rbs,
            f32(scenario.ivue_power_mw / scenario.noise_mw),
            f32(scenario.outage_threshold),
            f32(self._parameters["opening_price"]),
            scenario.rate_table(),
        )

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        scenario, pairs = self._scenario, self._scenario.num_pairs
        ivue_snr = view.gain[:, pairs:, -1] * self._rules.ivue_power
        capacity = np.log2(1 + FADING_LOSS * ivue_snr).sum(axis=1)
        # A share of the capacity counts as much as that share of all messages.
        prices = self._parameters["capacity_price"] * scenario.messages_per_ms / capacity.clip(1)
        rb, option = _pack(self._rules, view.gain, self._terms(view), prices.astype(f32))
        actions = encode_action(scenario, rb.clip(0), self._mode[option], self._level[option])
        return as_played(scenario, actions * (rb != _NOBODY))

    def _terms(self, view: Snapshot) -> Array:
        """Return what progress and an outage are worth to each pair, as an array (copies, 4, K)."""
        scenario, parameters, pairs = self._scenario, self._parameters, self._scenario.num_pairs
        snr = view.gain[:, :pairs] * self._rules.power.max()
        table = self._rules.rate_table
        direct, relayed = mode_rates(table, snr.diagonal(axis1=1, axis2=2), snr[..., -1])
        alone = np.maximum(direct, relayed * self._relays)
        load, left_ms = view.load_bits / scenario.bits_per_unit_rate, view.pair_time_left_ms.clip(1)
        need_ms = load / alone.clip(1e-6)
        hopeful = (load > 0) & ~view.had_outage & (need_ms < left_ms + parameters["hope"])
        prior = parameters["prior_messages"]
        weight = ((view.messages_satisfied + prior) / (view.messages_due + prior)) ** -parameters[
            "starvation"
        ]
        weight *= (1 / weight).mean(axis=1, keepdims=True)
        share_left = (view.load_bits / scenario.message_bits).clip(0.1)
        pressure = np.minimum(np.ceil(need_ms) / left_ms, 1) ** parameters["urgency_power"]
        per_message = (
            weight
            * (1 + parameters["urgency"] * pressure)
            * share_left ** -parameters["commitment"]
        )
        terms = (
            hopeful * per_message * scenario.bits_per_unit_rate / scenario.message_bits,
            load * parameters["finishing"],
            left_ms / (parameters["pace"] * load.clip(1e-6)),
            weight * (parameters["outage_cost"] + parameters["sunk_cost"] * (1 - share_left)),
        )
        return np.stack(terms, axis=1).astype(f32)
