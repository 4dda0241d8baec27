"""Playing an entry on worlds that the evaluation owns, and checking that it kept to them.

The check plays the entry's actions again, in worlds that the entry has never touched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from gymnasium.spaces import Discrete

from ..core.arrays import Array
from ..core.layer import Layer, Options, Seed, Snapshot, Start, Transition
from ..core.parts import called
from ..core.policy import Policy, PolicyError, PolicyInfo
from ..core.records import Columns, joined
from ..core.scenario import WorldSettings
from ..core.seeds import consecutive
from ..core.simulator import Simulator
from ..envs.batch import BatchEnv, batch_on, copied_onto, split_at_interface
from ..envs.mixed import refuse_snapshot
from ..envs.saved_state import load_state
from ..envs.wrappers import BatchWrapper
from ..interfaces.simulator import RAW, Interface
from .blinds import Blinds, Reads
from .own_metrics import OwnMetrics, measure
from .policy import play_steps
from .returns import RETURN, WithReturn, with_reward_of
from .scrambling import Scrambled, draw_order, scrambled_worlds

_MAX_WORLDS_AT_ONCE = 1000
_MAX_LINKS_AT_ONCE = 4_000_000
_MOST_SERIES_STEPS = 400


@dataclass(frozen=True)
class Episodes:
    """Which worlds an entry is judged on, and through which interface."""

    scenario: WorldSettings
    interface: str
    first_seed: int
    count: int

    def new_layer(self, size: int, scenario: WorldSettings | None = None) -> Layer:
        """New copies with nothing round them, by default under the reward that `return` sums."""
        scenario = scenario or with_reward_of(self.scenario, self.scenario)
        return WithReturn(BatchEnv(size, scenario).layer_below)


@dataclass
class Played:
    """What an entry did, batch by batch."""

    episodes: Episodes
    batch_size: int
    metrics: list[Columns] = field(default_factory=list)
    records: list[Columns] = field(default_factory=list)
    keys: list[Array] = field(default_factory=list)  # of the worlds' draws
    actions: list[list[Array]] = field(default_factory=list)  # the world's own, if they were kept
    privileged: str | None = None  # the first thing that a wrapper read and no agent could know
    used_graph: bool = False  # a wrapper did
    own_metrics: list[Columns] = field(default_factory=list)
    series: Columns = field(default_factory=dict)  # (steps, agents) of the first episode's start

    def per_episode(self) -> Columns:
        """Each metric of each episode."""
        found = joined(self.metrics) | joined(self.own_metrics or [{}])
        return {name: x[: self.episodes.count] for name, x in found.items()}

    def changes(self) -> tuple[str, ...]:
        """What the entry changed of "length", "seeds" and "world". It needs the kept actions."""
        found, env = {}, batch_on(self.episodes.new_layer(self.batch_size))
        found["length"] = len(self.actions) * self.batch_size < self.episodes.count
        for index, actions in enumerate(self.actions):
            seed = self.episodes.first_seed + index * self.batch_size
            env.reset(seed, consecutive(split="evaluation"))
            if len(actions) != self.episodes.scenario.max_cycles:
                found["length"] = True
            elif not np.array_equal(env.simulator.keys, self.keys[index]):
                found["seeds"] = True
            elif not _same(metrics := _replay(env, seed, actions), self.metrics[index]):
                # A user's world that draws outside its generators never repeats.
                found["world"] = _same(metrics, _replay(env, seed, actions))
        return tuple(name for name, changed in found.items() if changed)


def _replay(env: BatchEnv, seed: int, actions: Sequence[Array]) -> Columns:
    env.reset(seed, consecutive(split="evaluation"))
    for step in actions:
        env.step(step)
    return env.metrics()


def _same(ours: Columns, theirs: Columns) -> bool:
    return ours.keys() == theirs.keys() and all(
        np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours
    )


@dataclass(frozen=True)
class Judge:
    """Plays one entry: a policy in its wrappers, innermost first."""

    policy: Policy
    declared: PolicyInfo
    wrappers: Sequence[BatchWrapper]
    episodes: Episodes
    wrapped_scenario: WorldSettings  # that of `episodes`, with the reward that the wrappers expect
    anonymous: bool
    keeps_records: bool
    keeps_actions: bool
    own_metrics: OwnMetrics

    def play(self) -> Played:
        """If a wrapper needs more than an agent knows, start again and give it everything."""
        centralized = self.declared.centralized
        if centralized:
            refuse_snapshot(self.episodes.scenario, f"policy {self.declared.name!r} is centralized")
        if all(one.changes_only_rewards for one in self.wrappers):
            return self._play(self.anonymous and not centralized, pays=False)
        if centralized:
            return self._play(scrambles=False, pays=True)
        reads = Reads()
        try:
            played = self._play(self.anonymous, pays=False, reads=reads)
            played.used_graph = reads.graph
        except Exception as error:
            if isinstance(error, PolicyError) and not reads.privileged:
                raise
            # Or it has a fault, which now shows again.
            reads.privileged.append("the rewards or the info")
        for what in (x for x in reads.privileged if not x.startswith(("the rewards", "info["))):
            refuse_snapshot(self.episodes.scenario, f"a wrapper reads {what}")
        if reads.privileged:
            played = self._play(scrambles=False, pays=True)
            played.privileged = reads.privileged[0]
        return played

    def _stack(
        self, witness: "_Witness", scrambles: bool, pays: bool, reads: Reads | None
    ) -> BatchEnv:
        """The entry's layers. Wrappers on either side of the interface are kept as blind."""
        keys = witness.simulator.keys
        copies: list[BatchWrapper] = []

        def in_wrappers(layer: Layer, wrappers: Sequence[BatchWrapper]) -> BatchEnv:
            layer = Scrambled(layer, keys) if scrambles else layer
            bare = batch_on(layer if reads is None else cast(Layer, Blinds(layer, reads)))
            inside = len(bare.wrappers())
            batch = copied_onto(bare, [x for x in wrappers if pays or not x.changes_only_rewards])
            copies.extend(batch.wrappers()[inside:])
            return batch

        layer: Layer = witness
        interface, above = self.episodes.interface, self.wrappers
        if interface != RAW:
            below, above = split_at_interface(self.wrappers)
            if below:
                layer = in_wrappers(layer, below)
                # An interface may read other columns for each agent, so it needs the true order.
                layer = Scrambled(layer, keys, undoes=True) if scrambles else layer
            layer = Interface(layer, interface, witness.simulator.road_indices)
        batch = in_wrappers(layer, above)
        load_state(copies, self.declared.wrapper_state)
        return batch

    def _play(self, scrambles: bool, pays: bool, reads: Reads | None = None) -> Played:
        """Unless it `pays`, the wrappers that only change rewards are left out."""
        # The last batch is as large as the others, so that a policy always sees one shape.
        declared, episodes = self.declared, self.episodes
        played = Played(episodes, _batch_size(episodes, scrambles))
        # Only a wrapper that may read the rewards needs its own, which can be slow to work out.
        pays_own = pays and self.wrapped_scenario != episodes.scenario
        lowest = episodes.new_layer(played.batch_size, self.wrapped_scenario if pays_own else None)
        bare = lowest.simulator
        needs_records = self.keeps_records or bool(self.own_metrics)
        witness = _Witness(lowest, needs_records, self.keeps_actions or pays or reads is not None)
        batch = self._stack(witness, scrambles, pays, reads)
        declared.check_fits(batch.interface, self.wrappers)
        if declared.restart:
            called(f"policy {declared.name!r}, in restart(),", declared.restart)
        for done in range(0, episodes.count, played.batch_size):
            witness.actions = []
            start = batch.reset(episodes.first_seed + done, consecutive(split="evaluation"))
            if declared.centralized and declared.take_identities:
                declared.take_identities(_identities(bare) if self.anonymous else None)
            for _ in play_steps(self.policy, declared, batch, *start):
                pass
            played.metrics.append(lowest.metrics())
            if pays_own:
                self._correct_return(played.metrics[-1], witness.actions, done)
            played.keys.append(bare.keys.copy())
            if witness.keeps_actions:
                played.actions.append(witness.actions)
            if self.keeps_records and not done:  # the last step shows the next episode's loads
                played.series = joined(witness.series[: max(bare.steps - 1, 1)])
            if needs_records:
                self._note_records(played, witness.columns(done, episodes.count), done)
        return played

    def _correct_return(self, metrics: Columns, actions: list[Array], first_episode: int) -> None:
        """Play the actions under the problem's reward. If that goes otherwise, there is none."""
        episodes = self.episodes
        size = len(metrics[RETURN])
        metrics[RETURN] = np.full(size, np.nan)
        if len(actions) == episodes.scenario.max_cycles:
            env = batch_on(episodes.new_layer(size))
            again = _replay(env, episodes.first_seed + first_episode, actions)
            if _same(again | {RETURN: metrics[RETURN]}, metrics):
                metrics[RETURN] = again[RETURN]

    def _note_records(self, played: Played, records: Columns, first_episode: int) -> None:
        for name in self.own_metrics.keys() & played.metrics[0]:
            raise ValueError(f"{name} is a built-in metric: give yours another name")
        episodes = range(first_episode, first_episode + played.batch_size)
        played.own_metrics.append(measure(self.own_metrics, records, episodes))
        if self.keeps_records:
            played.records.append(records)


def _batch_size(episodes: Episodes, scrambled: bool) -> int:
    scenario = episodes.scenario
    if scrambled:
        return scrambled_worlds(scenario.num_agents)
    links = scenario.num_agents * (scenario.num_agents + scenario.num_actions)
    return max(1, min(episodes.count, _MAX_WORLDS_AT_ONCE, _MAX_LINKS_AT_ONCE // links))


def _identities(simulator: Simulator) -> Array:
    """The column that scrambling would give each (world, agent)."""
    agents = simulator.agents_shape[1]
    return (np.argsort(draw_order(simulator.keys, agents)) % agents).reshape(-1, agents)


class _Witness(Layer):
    """Keeps the actions that reach the world, and shows each step to the world's recorder."""

    def __init__(self, below: Layer, keeps_records: bool, keeps_actions: bool) -> None:
        self.stand_on(below)
        self.keeps_records, self.keeps_actions = keeps_records, keeps_actions
        self.actions: list[Array] = []
        self.series: list[Columns] = []
        space = below.action_space
        self._dtype = np.min_scalar_type(space.n) if isinstance(space, Discrete) else space.dtype

    def reset(self, seed: Seed, options: Options) -> Start:
        start = self.layer_below.reset(seed, options)
        if self.keeps_records:
            self._recorder = self.simulator.recorder()
        return start

    def step(self, actions: Array) -> Transition:
        if self.keeps_actions:
            self.actions.append(actions.astype(self._dtype))
        transition = self.layer_below.step(actions)
        if self.keeps_records:
            self._recorder.after_step(transition[-1])
        if self.keeps_records and len(self.series) < _MOST_SERIES_STEPS:
            series = self.simulator.time_series(transition[-1])
            self.series.append({label: values[:1].copy() for label, values in series.items()})
        return transition

    def snapshot(self) -> Snapshot:
        # A wrapper that is played again without blinds may only then come to ask for it.
        refuse_snapshot(self.simulator.scenario, "a wrapper reads the snapshot")
        return self.layer_below.snapshot()

    def columns(self, first_episode: int, episodes: int) -> Columns:
        columns = self._recorder.columns()
        columns["episode"] = columns["episode"] + first_episode
        wanted = columns["episode"] < episodes
        return {name: values[wanted] for name, values in columns.items()}
