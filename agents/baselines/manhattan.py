"""The baselines of the Manhattan grid.

One gives each link a fixed RB. The others are those of "Spectrum Sharing in Vehicular Networks
Based on Multi-Agent Reinforcement Learning", whose random baseline is `uniform`.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import HybridSpace, Manhattan, Policy
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.jit import helper
from cv2x_env.core.vector_math import f32
from cv2x_env.radio.rates import rate_bps_hz, rate_table
from cv2x_env.worlds.manhattan.scenario import SILENT_DBM
from cv2x_env.worlds.manhattan.state import ManhattanSnapshot

from .arrays import Array, refuse_partial
from .random_choice import random as random

_MOST_COMBINATIONS, _MOST_SWEEPS = 4096, 20


class _Constant:
    def __init__(self, name: str, actions: Array) -> None:
        self.name, self._actions = name, actions

    def __call__(self, observations: Array, masks: Array) -> Array:
        return np.broadcast_to(self._actions, masks.shape[:2] + self._actions.shape[1:])


def _on_rbs(scenario: Manhattan, rbs: Array, sends: bool = True) -> Array:
    """Return the actions that use these RBs, at full power if `sends` and else at the least."""
    if scenario.continuous_power:
        return HybridSpace((scenario.rb_count,)).encode(rbs, 1 if sends else -1)
    level = np.argmax(scenario.powers_dbm) if sends else np.argmin(scenario.powers_dbm)
    return rbs + level * scenario.rb_count


def fixed_rb(scenario: Manhattan, seed: int = 0) -> Policy:
    """Make the policy in which link l always sends on RB l mod F, at full power."""
    refuse_partial("fixed-rb", scenario)
    return _Constant(
        "fixed-rb", _on_rbs(scenario, np.arange(scenario.num_agents) % scenario.rb_count)
    )


def no_v2v(scenario: Manhattan, seed: int = 0) -> Policy:
    """Make the policy in which every link is silent, which gives V2I the most that it can get."""
    if not scenario.can_play("no-v2v"):
        raise ValueError(f"no-v2v needs a silent action: add {SILENT_DBM:g} to power_levels_dbm")
    return _Constant("no-v2v", _on_rbs(scenario, np.zeros(1, int), sends=False))


class _Links(NamedTuple):
    """The links of one copy that still have a load."""

    received: Array  # (receiver, sender, RB) This is at full power, in units of the noise.
    v2i_share: float  # This is an uplink's power, as a share of a link's full power.
    rate_table: Array
    uplink_sender: Array
    sender: Array
    receiver: Array


@helper
def _sum_rate(links: _Links, rbs: Array, only_rb: int) -> float:
    """Return the sum rate of the links on RB `only_rb`, or of all links if that is -1."""
    total, received = 0.0, links.received
    for link in range(len(rbs)):
        at, rb = links.receiver[link], rbs[link]
        if only_rb not in (-1, rb):
            continue
        heard = 1.0
        if rb < len(links.uplink_sender):
            heard += links.v2i_share * received[at, links.uplink_sender[rb], rb]
        for other in range(len(rbs)):
            if rbs[other] == rb and other != link:
                heard += received[at, links.sender[other], rb]
        total += rate_bps_hz(links.rate_table, f32(received[at, links.sender[link], rb] / heard))
    return total


@numeric_jit
def _try_all(links: _Links, count: int) -> Array:
    rbs = np.zeros(len(links.sender), np.int64)
    best, most = rbs.copy(), -1.0
    for combination in range(count ** len(rbs)):
        rest = combination
        for link in range(len(rbs)):
            rest, rbs[link] = rest // count, rest % count
        rate = _sum_rate(links, rbs, -1)
        if rate > most:
            best, most = rbs.copy(), rate
    return best


@numeric_jit
def _climb(links: _Links, count: int) -> Array:
    rbs = links.sender % count
    rates, joined = np.array([_sum_rate(links, rbs, rb) for rb in range(count)]), np.zeros(count)
    for _ in range(_MOST_SWEEPS):
        has_moved = False
        for link in range(len(rbs)):
            best = old = rbs[link]
            rbs[link] = count  # This takes the link off the air.
            rates[old] = _sum_rate(links, rbs, old)
            for rb in range(count):
                rbs[link] = rb
                joined[rb] = _sum_rate(links, rbs, rb)
            for rb in range(count):
                if joined[rb] - rates[rb] > joined[best] - rates[best]:
                    best = rb
            rbs[link], rates[best] = best, joined[best]
            has_moved |= best != old
        if not has_moved:
            break
    return rbs


@numeric_jit
def _search(
    received: Array,
    radio: tuple[float, Array],
    uplink_senders: Array,
    senders: Array,
    receivers: Array,
    waiting: Array,
) -> Array:
    chosen, count = np.zeros(waiting.shape, np.int64), received.shape[3]
    for env_index in range(len(waiting)):
        own = np.flatnonzero(waiting[env_index])
        vehicles = (uplink_senders[env_index], senders[env_index][own], receivers[env_index][own])
        links = _Links(received[env_index], *radio, *vehicles)
        few = float(count) ** len(own) <= _MOST_COMBINATIONS
        chosen[env_index][own] = _try_all(links, count) if few else _climb(links, count)
    return chosen


class MaxV2V:
    """A central scheduler that maximises the V2V sum rate on the coming subframe's fading.

    All links send at full power. It tries every combination of RBs if there are few, and otherwise
    moves one link at a time.
    """

    name = "max-v2v"
    centralized = True

    def __init__(self, scenario: Manhattan, seed: int = 0) -> None:
        scenario.warn_of_link_model(self.name)
        self._scenario = scenario
        most_dbm = max(scenario.powers_dbm)
        self._power = np.float32(10 ** ((most_dbm - scenario.noise_dbm) / 10))
        self._radio = (
            10 ** ((scenario.ivue_power_dbm - most_dbm) / 10),
            rate_table(scenario, scenario.rb_bandwidth_hz),
        )

    def __call__(self, observations: Array, masks: Array, view: ManhattanSnapshot) -> Array:
        received = view.gain[..., None] * view.fading * self._power
        vehicles = (view.uplink_sender, view.sender, view.receiver)
        rbs = _search(received, self._radio, *vehicles, view.load_bits > 0)
        return _on_rbs(self._scenario, rbs)
