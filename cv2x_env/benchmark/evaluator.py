"""Playing a policy in its wrappers, on copies that the evaluation owns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from .own_metrics import OwnMetrics, measure
from .policy import play_steps
from .replay import Episodes, Move, Played
from .restricted import Reads, Restricted
from .shuffling import Shuffled, draw_order, shuffled_copies, unshuffled
from .step_metrics import PerStep, StepMetrics, checked_values

_MAX_COPIES_AT_ONCE = 1000
_MAX_LINKS_AT_ONCE = 4_000_000
_MOST_SERIES_STEPS = 400


@dataclass(frozen=True)
class Evaluator:
    """Plays one method, which is a policy in its wrappers. The innermost wrapper is the first."""

    policy: Policy
    declared: PolicyInfo
    wrappers: Sequence[BatchWrapper]
    episodes: Episodes
    # This is the scenario of `episodes`, with the reward that the wrappers expect.
    wrapped_scenario: WorldSettings
    anonymous: bool
    keeps_records: bool
    keeps_actions: bool
    own_metrics: OwnMetrics

    def play(self) -> Played:
        """Play all the episodes, and hide from the wrappers what no agent could know.

        If a wrapper asks for such information, the episodes are played again with nothing hidden,
        and the method is marked centralized.
        """
        centralized = self.declared.centralized
        if centralized:
            refuse_snapshot(self.episodes.scenario, f"policy {self.declared.name!r} is centralized")
        if all(one.changes_only_rewards for one in self.wrappers):
            return self._play(self.anonymous and not centralized, shows_rewards=False)
        if centralized:
            return self._play(shuffles=False, shows_rewards=True)
        reads = Reads()
        try:
            played = self._play(self.anonymous, shows_rewards=False, reads=reads)
            played.used_graph = reads.graph
        except Exception as error:
            if isinstance(error, PolicyError) and not reads.privileged:
                raise
            # The wrapper may have failed on a hidden value. Any other fault shows again below.
            reads.privileged.append("the rewards or the info")
        for what in (x for x in reads.privileged if not x.startswith(("the rewards", "info["))):
            refuse_snapshot(self.episodes.scenario, f"a wrapper reads {what}")
        if reads.privileged:
            played = self._play(shuffles=False, shows_rewards=True)
            played.privileged = reads.privileged[0]
        return played

    def _stack(
        self, lowest: Layer, shuffles: bool, shows_rewards: bool, reads: Reads | None
    ) -> BatchEnv:
        """Build the method's wrappers and interface on top of `lowest`.

        The wrappers below the interface are shuffled and restricted just as those above it are.
        """
        keys = lowest.simulator.keys
        copies: list[BatchWrapper] = []

        def in_wrappers(layer: Layer, wrappers: Sequence[BatchWrapper]) -> BatchEnv:
            layer = Shuffled(layer, keys) if shuffles else layer
            bare = batch_on(layer if reads is None else cast(Layer, Restricted(layer, reads)))
            inside = len(bare.wrappers())
            batch = copied_onto(
                bare, [x for x in wrappers if shows_rewards or not x.changes_only_rewards]
            )
            copies.extend(batch.wrappers()[inside:])
            return batch

        layer = lowest
        interface = self.episodes.interface
        above = self.wrappers
        if interface != RAW:
            below, above = split_at_interface(self.wrappers)
            if below:
                layer = in_wrappers(layer, below)
                # An interface may read other columns for each agent, so it needs the true order.
                layer = Shuffled(layer, keys, undoes=True) if shuffles else layer
            layer = Interface(layer, interface, lowest.simulator.road_indices)
        batch = in_wrappers(layer, above)
        load_state(copies, self.declared.wrapper_state)
        return batch

    def _play(self, shuffles: bool, shows_rewards: bool, reads: Reads | None = None) -> Played:
        """Play the episodes once. Wrappers that only change rewards run only if `shows_rewards`."""
        # The last batch is as large as the others, so that a policy always sees one shape.
        declared = self.declared
        episodes = self.episodes
        played = Played(episodes, _batch_size(episodes, shuffles))
        # The method's own reward can be slow to work out, so it is used only if wrappers see it.
        uses_own_reward = shows_rewards and self.wrapped_scenario != episodes.scenario
        lowest = episodes.new_layer(
            played.batch_size, self.wrapped_scenario if uses_own_reward else None
        )
        bare = lowest.simulator
        of_steps = {k: x for k, x in self.own_metrics.items() if isinstance(x, PerStep)}
        of_records = {k: x for k, x in self.own_metrics.items() if k not in of_steps}
        step_metrics = StepMetrics(lowest, of_steps)
        needs_records = self.keeps_records or bool(of_records)
        is_measured = any(one.adds_metrics for one in self.wrappers)
        keeps_actions = self.keeps_actions or shows_rewards or reads is not None or is_measured
        recorder = _ActionRecorder(step_metrics, needs_records, keeps_actions)
        batch = self._stack(recorder, shuffles, shows_rewards, reads)
        declared.check_fits(batch.interface, self.wrappers)
        if declared.restart:
            called(f"policy {declared.name!r}, in restart(),", declared.restart)
        for done in range(0, episodes.count, played.batch_size):
            seed = episodes.first_seed + done
            recorder.actions = []
            start = batch.reset(seed, consecutive(split="evaluation"))
            if declared.centralized and declared.take_identities:
                declared.take_identities(_identities(bare) if self.anonymous else None)
            chosen = []
            for actions, _ in play_steps(self.policy, declared, batch, *start):
                if is_measured:
                    chosen.append(actions)
            played.metrics.append(lowest.metrics())
            played.keys.append(bare.keys.copy())
            if keeps_actions:
                played.actions.append(recorder.actions)
            if uses_own_reward:
                played.correct_return(seed)
            if self.keeps_records and not done:  # The last step shows the next episode's loads.
                played.series = joined(recorder.series[: max(bare.steps - 1, 1)])
            own = step_metrics.columns()
            if needs_records:
                records = recorder.columns(done, episodes.count)
                own |= measure(of_records, records, range(done, done + played.batch_size))
                if self.keeps_records:
                    played.records.append(records)
            for name in own.keys() & played.metrics[0]:
                raise ValueError(f"{name} is a built-in metric: give yours another name")
            if is_measured:
                chosen = [unshuffled(x, bare.keys) for x in chosen] if shuffles else chosen
                own |= self._added_metrics(played, seed, chosen)
            played.own_metrics.append(own)
        return played

    def _added_metrics(self, played: Played, seed: int, chosen: list[Array]) -> Columns:
        """Return what the wrappers' `metrics` add in the last batch, given the policy's actions.

        A second copy of the wrappers goes through the same episodes for this. It sees everything,
        with the rows in their true order, and nothing that it does can reach the policy.
        """
        script = _Script(self.episodes.new_layer(played.batch_size, self.wrapped_scenario))
        script.moves = iter(played.actions[-1])
        batch = self._stack(script, shuffles=False, shows_rewards=True, reads=None)
        batch.reset(seed, consecutive(split="evaluation"))
        for actions in chosen:
            batch.step(actions)
        names = ", ".join(type(one).__name__ for one in self.wrappers if one.adds_metrics)
        label = f"metrics() of the wrapper {names}"
        found = called(label, lambda: dict(batch.metrics()))
        for name in found.keys() & self.own_metrics:
            raise ValueError(f"{label} gives {name} too: give your metric another name")
        return {
            name: checked_values(f"{label}, for {name},", values, (played.batch_size,))
            for name, values in found.items()
            if name not in played.metrics[0]
        }


def _batch_size(episodes: Episodes, shuffles: bool) -> int:
    scenario = episodes.scenario
    if shuffles:
        return shuffled_copies(scenario.num_agents)
    links = scenario.num_agents * (scenario.num_agents + scenario.num_actions)
    return max(1, min(episodes.count, _MAX_COPIES_AT_ONCE, _MAX_LINKS_AT_ONCE // links))


def _identities(simulator: Simulator) -> Array:
    """Return the column that shuffling would give each agent, as (copies, agents)."""
    agents = simulator.agents_shape[1]
    return (np.argsort(draw_order(simulator.keys, agents)) % agents).reshape(-1, agents)


class _ActionRecorder(Layer):
    """Keeps the actions that reach the simulator, and shows each step to its recorder."""

    def __init__(self, below: Layer, keeps_records: bool, keeps_actions: bool) -> None:
        self.stand_on(below)
        self.keeps_records = keeps_records
        self.keeps_actions = keeps_actions
        self.actions: list[Move] = []
        self._controls: Array | None = None
        self.series: list[Columns] = []
        space = below.action_space
        self._dtype = np.min_scalar_type(space.n) if isinstance(space, Discrete) else space.dtype

    def reset(self, seed: Seed, options: Options) -> Start:
        start = self.layer_below.reset(seed, options)
        self._controls = None
        if self.keeps_records:
            self._recorder = self.simulator.recorder()
        return start

    def set_controls(self, controls: Array) -> None:
        self.layer_below.set_controls(controls)
        self._controls = controls.copy()

    def step(self, actions: Array) -> Transition:
        if self.keeps_actions:
            self.actions.append(Move(actions.astype(self._dtype), self._controls))
        self._controls = None
        transition = self.layer_below.step(actions)
        if self.keeps_records:
            self._recorder.after_step(transition[-1])
        if self.keeps_records and len(self.series) < _MOST_SERIES_STEPS:
            series = self.simulator.time_series(transition[-1])
            self.series.append({label: values[:1].copy() for label, values in series.items()})
        return transition

    def snapshot(self) -> Snapshot:
        # A wrapper may first ask for the snapshot in the second play, where nothing is hidden.
        refuse_snapshot(self.simulator.scenario, "a wrapper reads the snapshot")
        return self.layer_below.snapshot()

    def columns(self, first_episode: int, episodes: int) -> Columns:
        columns = self._recorder.columns()
        columns["episode"] = columns["episode"] + first_episode
        wanted = columns["episode"] < episodes
        return {name: values[wanted] for name, values in columns.items()}


class _Script(Layer):
    """Plays the moves that it was given, whatever the layers above it ask for."""

    moves: Iterator[Move]

    def set_controls(self, controls: Array) -> None:
        """Ignore these controls, as each stored move has its own."""

    def step(self, actions: Array) -> Transition:
        return next(self.moves).play(self.layer_below)
