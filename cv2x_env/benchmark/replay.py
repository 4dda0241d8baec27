"""What a policy did in an evaluation, and the check that it left the simulation alone.

The check plays the policy's actions again, in copies that its code has never touched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.layer import Layer, Transition
from ..core.records import Columns, joined
from ..core.scenario import WorldSettings
from ..core.seeds import consecutive
from ..envs.batch import BatchEnv, batch_on
from .returns import RETURN, WithReturn, with_reward_of


class Move(NamedTuple):
    """The actions and controls that reached the simulator in one step."""

    actions: Array
    controls: Array | None

    def play(self, layer: Layer) -> Transition:
        """Take this step again on a layer."""
        if self.controls is not None:
            layer.set_controls(self.controls)
        return layer.step(self.actions)


@dataclass(frozen=True)
class Episodes:
    """The episodes that a method is evaluated on, and the interface that it acts through."""

    scenario: WorldSettings
    interface: str
    first_seed: int
    count: int

    def new_layer(self, size: int, scenario: WorldSettings | None = None) -> Layer:
        """Make new copies without wrappers. By default they pay the reward that `return` sums."""
        scenario = scenario or with_reward_of(self.scenario, self.scenario)
        return WithReturn(BatchEnv(size, scenario).layer_below)


@dataclass
class Played:
    """What a method did in an evaluation. Each list has one item for each batch of episodes."""

    episodes: Episodes
    batch_size: int
    metrics: list[Columns] = field(default_factory=list)
    records: list[Columns] = field(default_factory=list)
    # These are the keys of each copy's random draws.
    keys: list[Array] = field(default_factory=list)
    # These are the simulator's actions, if they were kept.
    actions: list[list[Move]] = field(default_factory=list)
    # This names the first thing that a wrapper read and no agent could know.
    privileged: str | None = None
    used_graph: bool = False  # It says whether a wrapper read the graph of neighbours.
    own_metrics: list[Columns] = field(default_factory=list)
    # Each array (steps, agents) covers the start of the first episode.
    series: Columns = field(default_factory=dict)

    def per_episode(self) -> Columns:
        """Return an array (episodes,) for each metric."""
        found = joined(self.metrics) | joined(self.own_metrics)
        return {name: x[: self.episodes.count] for name, x in found.items()}

    def correct_return(self, seed: int) -> None:
        """Work the last batch's return out again, as it was played under another reward.

        If its actions have another outcome this time, the return cannot be known.
        """
        metrics = self.metrics[-1]
        metrics[RETURN] = np.full(self.batch_size, np.nan)
        if len(self.actions[-1]) == self.episodes.scenario.max_cycles:
            env = batch_on(self.episodes.new_layer(self.batch_size))
            again = _replay(env, seed, self.actions[-1])
            if _same(again | {RETURN: metrics[RETURN]}, metrics):
                metrics[RETURN] = again[RETURN]

    def changes(self) -> tuple[str, ...]:
        """Replay the kept actions, and return what the method changed in its evaluation.

        "length" means the length or number of episodes, "seeds" their seeds, and "world" the
        simulation itself. Result files store these words.
        """
        found = {}
        env = batch_on(self.episodes.new_layer(self.batch_size))
        found["length"] = len(self.actions) * self.batch_size < self.episodes.count
        for index, actions in enumerate(self.actions):
            seed = self.episodes.first_seed + index * self.batch_size
            env.reset(seed, consecutive(split="evaluation"))
            if len(actions) != self.episodes.scenario.max_cycles:
                found["length"] = True
            elif not np.array_equal(env.simulator.keys, self.keys[index]):
                found["seeds"] = True
            elif not _same(metrics := _replay(env, seed, actions), self.metrics[index]):
                # A user's environment may draw random numbers of its own and never repeat. The
                # method is blamed only if two replays agree with each other.
                found["world"] = _same(metrics, _replay(env, seed, actions))
        return tuple(name for name, changed in found.items() if changed)


def _replay(env: BatchEnv, seed: int, actions: Sequence[Move]) -> Columns:
    env.reset(seed, consecutive(split="evaluation"))
    for move in actions:
        move.play(env)
    return env.metrics()


def _same(ours: Columns, theirs: Columns) -> bool:
    return ours.keys() == theirs.keys() and all(
        np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours
    )
