"""The baselines of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
Learning", and a fixed RB for each link. Its random one is `uniform`.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import HybridSpace, Manhattan, Policy
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32, log2
from cv2x_env.worlds.manhattan.scenario import NOISE_DBM, POWERS_DBM, V2I_POWER_DBM
from cv2x_env.worlds.manhattan.snapshot import ManhattanSnapshot

from .arrays import Array
from .random_choice import Uniform

_MOST_COMBINATIONS, _MOST_SWEEPS = 4096, 20


class _Constant:
    def __init__(self, name: str, actions: Array) -> None:
        self.name, self._actions = name, actions

    def __call__(self, observations: Array, masks: Array) -> Array:
        return np.broadcast_to(self._actions, masks.shape[:2] + self._actions.shape[1:])


def _on_rbs(scenario: Manhattan, rbs: Array, sends: bool = True) -> Array:
    """The actions that use these RBs at full power, or at the least."""
    if scenario.continuous_power:
        return HybridSpace((scenario.num_vehicles,)).encode(rbs, 1 if sends else -1)
    return rbs + (0 if sends else len(POWERS_DBM) - 1) * scenario.num_vehicles


def random(scenario: Manhattan, seed: int = 0) -> Policy:
    """A new RB and one of all four powers in each subframe."""
    policy = Uniform(scenario, seed)
    policy.name = "random"
    return policy


def fixed_rb(scenario: Manhattan, seed: int = 0) -> Policy:
    """Link l on RB l mod N, at full power."""
    return _Constant(
        "fixed-rb", _on_rbs(scenario, np.arange(scenario.num_agents) % scenario.num_vehicles)
    )


def no_v2v(scenario: Manhattan, seed: int = 0) -> Policy:
    """Every link at -100 dBm: the most that V2I can get."""
    return _Constant("no-v2v", _on_rbs(scenario, np.zeros(1, int), sends=False))


class _Links(NamedTuple):
    """One world's links that still have a load."""

    received: Array  # (receiver, sender, RB) at full power, in units of the noise
    v2i_share: float  # of that power
    sender: Array
    receiver: Array


@numeric_jit
def _sum_rate(links: _Links, rbs: Array) -> float:
    total, received = 0.0, links.received
    for link in range(len(rbs)):
        at, rb = links.receiver[link], rbs[link]
        heard = 1.0 + links.v2i_share * received[at, rb, rb]
        for other in range(len(rbs)):
            if rbs[other] == rb and other != link:
                heard += received[at, links.sender[other], rb]
        total += log2(f32(1 + received[at, links.sender[link], rb] / heard))
    return total


@numeric_jit
def _try_all(links: _Links, count: int) -> Array:
    rbs = np.zeros(len(links.sender), np.int64)
    best, most = rbs.copy(), -1.0
    for combination in range(count ** len(rbs)):
        rest = combination
        for link in range(len(rbs)):
            rest, rbs[link] = rest // count, rest % count
        rate = _sum_rate(links, rbs)
        if rate > most:
            best, most = rbs.copy(), rate
    return best


@numeric_jit
def _climb(links: _Links, count: int) -> Array:
    rbs = links.sender.copy()
    most = _sum_rate(links, rbs)
    for _ in range(_MOST_SWEEPS):
        before = most
        for link in range(len(rbs)):
            best = rbs[link]
            for rb in range(count):
                rbs[link] = rb
                rate = _sum_rate(links, rbs)
                if rate > most:
                    best, most = rb, rate
            rbs[link] = best
        if most == before:
            break
    return rbs


@numeric_jit
def _search(
    received: Array, v2i_share: float, senders: Array, receivers: Array, waiting: Array
) -> Array:
    chosen, count = np.zeros(waiting.shape, np.int64), received.shape[3]
    for world in range(len(waiting)):
        own = np.flatnonzero(waiting[world])
        links = _Links(received[world], v2i_share, senders[world][own], receivers[world][own])
        few = float(count) ** len(own) <= _MOST_COMBINATIONS
        chosen[world][own] = _try_all(links, count) if few else _climb(links, count)
    return chosen


class MaxV2V:
    """The RBs, at full power, with the best V2V sum rate on the coming subframe's fading.

    It tries every combination while they are few, and else moves one link at a time.
    """

    name = "max-v2v"
    centralized = True

    def __init__(self, scenario: Manhattan, seed: int = 0) -> None:
        self._scenario = scenario
        self._power = np.float32(10 ** ((POWERS_DBM[0] - NOISE_DBM) / 10))
        self._v2i = 10 ** ((V2I_POWER_DBM - POWERS_DBM[0]) / 10)

    def __call__(self, observations: Array, masks: Array, view: ManhattanSnapshot) -> Array:
        received = view.gain[..., None] * view.fading * self._power
        rbs = _search(received, self._v2i, view.sender, view.receiver, view.load_bits > 0)
        return _on_rbs(self._scenario, rbs)
