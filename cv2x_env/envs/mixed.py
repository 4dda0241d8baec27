"""A mixed fleet: a simulator that shows the user's share of a road's agents, and hides the rest."""

import numpy as np
from gymnasium.spaces import Box

from ..core import draws
from ..core.arrays import Array
from ..core.definition import MINE, OTHERS, WORSE_SIDE
from ..core.frames import Frame, Info
from ..core.graph import Graph
from ..core.layer import Options, Seed, Snapshot
from ..core.records import Columns
from ..core.scenario import WorldSettings
from ..core.simulator import Recorder, Simulator, UnsupportedError, Viewer
from .others import Others


def new_simulator(
    scenario: WorldSettings, num_copies: int, num_threads: int | None = None
) -> Simulator:
    """Make the scenario's simulator, inside a `MixedFleet` if the scenario has others."""
    kind = MixedFleet if scenario.is_mixed else scenario.definition.simulator
    return kind(scenario, num_copies, num_threads)


def has_no_agent(scenario: WorldSettings) -> bool:
    """Whether the others of a mixed fleet have the whole road."""
    return scenario.is_mixed and scenario.share == 0


def check_share(scenario: WorldSettings) -> None:
    """Raise unless both sides have an agent. A share of exactly 0 or 1 is allowed too."""
    share, count = scenario.share, scenario.num_agents
    if share is None or scenario.others is None:
        given, lacking = ("others", "share") if share is None else ("share", "others")
        raise ValueError(f"a mixed fleet needs {lacking} too, and only {given} is given")
    if 0 < share < 1 and scenario.num_own_agents in (0, count):
        side = "the others" if scenario.num_own_agents else "you"
        raise ValueError(f"share={share:g} of {count} agents leaves {side} no agent")


def refuse_snapshot(scenario: WorldSettings, reason: str) -> None:
    """Raise in a mixed fleet, where the snapshot would give the others away."""
    if scenario.is_part_of_fleet:
        raise ValueError(
            f"{reason}, and in a mixed fleet it may not know about the others' vehicles"
        )


def by_side(scenario: WorldSettings, mine: Columns, others: Columns) -> Columns:
    """Name each side's metrics, and add the worse side's value of those that can rank policies."""
    definition = scenario.definition
    named = {MINE + name: x for name, x in mine.items()}
    named |= {OTHERS + name: x for name, x in others.items()}
    for name in mine:
        if name not in (next(iter(scenario.main_metrics())), definition.anonymous_metric):
            continue
        # An episode in which one side has no message gives NaN and is left out. Otherwise the other
        # side's value would count as the worse one.
        worse = np.maximum if definition.less_is_better(name) else np.minimum
        is_shared = scenario.is_part_of_fleet
        named[WORSE_SIDE + name] = worse(mine[name], (others if is_shared else mine)[name])
    return named


class MixedFleet(Simulator):
    """A simulator that shows only the user's agents, in the order that they have on the road.

    The snapshot, the picture and the records cover the whole road.
    """

    road_indices: Array

    def __init__(
        self, scenario: WorldSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        check_share(scenario)
        if scenario.share == 0:
            raise ValueError("share=0 leaves you no agent: only evaluate takes it")
        self.road = road = scenario.definition.simulator(
            scenario.unmixed(), num_worlds, num_threads
        )
        self.info_keys = road.info_keys
        self.shared_info_keys = road.shared_info_keys
        super().__init__(scenario, num_worlds, len(road.spans))
        self.keys = road.keys
        self.world_bytes += road.world_bytes
        self.check_memory(self.world_bytes)
        self.mine = np.zeros(road.agents_shape, bool)
        self.road_indices = np.zeros(self.agents_shape, int)  # Each drop refills this in place.
        self._others = Others(scenario, road)
        self._is_whole = scenario.share == 1

    def stateful_parts(self) -> list[object]:
        """List the objects inside this simulator that a checkpoint must hold."""
        return [self.road, *self._others.stateful_parts()]

    def reset(self, seed: Seed = None, options: Options = None) -> Frame:
        road = self.road
        observations, info = self._others.reset(seed, options)
        for name in ("seeds", "seeded", "clock", "steps", "is_evaluation"):
            setattr(self, name, getattr(road, name))
        if self.clock == 0:
            # A larger share includes the agents of a smaller one, so that the points of a sweep can
            # be compared drop by drop.
            words = np.empty(self.mine.shape, np.uint32)
            draws.fill_words(self.keys, draws.SHARE, words)
            first = np.argsort(words, axis=1, kind="stable")[:, : self.agents_shape[1]]
            self.road_indices[...] = np.sort(first, axis=1)
            self.mine[...] = False
            np.put_along_axis(self.mine, first, True, axis=1)
            self._rows = np.flatnonzero(self.mine).reshape(self.agents_shape)
        frame = self._frames.new()
        self._fill(frame, observations, np.zeros(self.mine.shape, np.float32), info)
        # The others start only after the frame is filled, because their policy may write to the
        # arrays that it is given.
        if self.clock == 0:
            self._others.begin(self.mine)
        return frame

    def advance(self, actions: Array, frame: Frame) -> None:
        self.road.max_cycles = self.max_cycles
        observations, rewards, _, _, info = self._others.step(actions)
        self._fill(frame, observations, rewards, info)

    def observe(self, frame: Frame) -> None:
        whole = self.road.look()
        self._take(whole.observations, frame.observations)
        self._take(whole.masks, frame.masks)

    def _fill(self, frame: Frame, observations: Array, rewards: Array, info: Info) -> None:
        self.road_info = info
        self.road_rewards = rewards
        self._take(observations, frame.observations)
        self._take(info["action_mask"], frame.masks)
        self._take(rewards, frame.rewards)
        for row, key in enumerate(self.info_keys):
            frame.table[:, row] = info[key].take(self._rows)

    def _take(self, values: Array, out: Array) -> None:
        values.reshape(-1, *values.shape[2:]).take(self._rows, axis=0, out=out, mode="clip")

    def shared_info(self) -> dict[str, Array]:
        return self.road.shared_info()

    def set_controls(self, controls: Array) -> None:
        """Set the controls of the user's agents. The others play the link model's defaults."""
        whole = self.road.default_controls()  # type: ignore[attr-defined]
        whole[self.mine] = controls.reshape(-1, *controls.shape[2:])
        self.road.set_controls(whole)

    def metrics(self) -> dict[str, Array]:
        sides = (self.road.metrics_of(agents) for agents in (self.mine, ~self.mine))
        return self.road.metrics() | by_side(self.scenario, *sides)

    @property
    def state_space(self) -> Box:
        return self.road.state_space if self._is_whole else super().state_space

    def state(self) -> Array:
        return self.road.state() if self._is_whole else super().state()

    def snapshot(self) -> Snapshot:
        return self.road.snapshot()

    def viewer(self) -> Viewer:
        return self.road.viewer()

    def recorder(self) -> Recorder:
        return _SideRecorder(self)

    def time_series(self, info: Info) -> dict[str, Array]:
        whole = self.road.time_series(self.road_info)
        return {label: values.take(self._rows) for label, values in whole.items()}

    def graph(self) -> Graph:
        return self.road.graph().among(self.mine.ravel())

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """Leave out each of the user's agents. Among the senders, the others follow the user's."""
        sinr, rate = self._others.leave_one_out(actions)
        copies, count = self.mine.shape
        senders = sinr.shape[2]
        rows = np.column_stack([self.road_indices, np.full(copies, count)])
        is_later = np.pad(~self.mine, ((0, 0), (0, senders - count)), constant_values=True)
        order = np.argsort(is_later, axis=1, kind="stable")
        chosen = np.arange(copies)[:, None, None], rows[:, :, None], order[:, None]
        return sinr[chosen], rate[chosen]

    def set_active(self, agent: int, active: bool, world: int | None = None) -> None:
        if not self._is_whole:
            raise UnsupportedError(
                "a mixed fleet has no set_active, as each drop picks your agents anew"
            )
        self.road.set_active(agent, active, world)


class _SideRecorder:
    """The road's records, with a column `mine` if they name each row's agent."""

    def __init__(self, fleet: MixedFleet) -> None:
        self._fleet = fleet
        self._recorder = fleet.road.recorder()

    def after_step(self, info: Info) -> None:
        self._recorder.after_step(self._fleet.road_info)

    def columns(self) -> Columns:
        columns, fleet = self._recorder.columns(), self._fleet
        agents = columns.get(fleet.scenario.definition.agent_name)
        if agents is not None:
            columns = columns | {"mine": fleet.mine[columns["episode"], agents]}
        return columns
