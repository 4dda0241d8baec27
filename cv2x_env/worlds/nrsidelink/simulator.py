"""The NR sidelink's simulator, which makes the messages and runs the kernels in order."""

from functools import cached_property

import numpy as np

from ...broadcast.counting import ACTIVE, BIN_M, BINS
from ...broadcast.simulator import BroadcastSimulator, Span, seat
from ...core import draws
from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Frame
from ...roads.base import NOBODY, X_M
from . import spaces, step
from .messages import STEP_MS, Sources
from .scenario import NRSidelink
from .state import (
    FINE_BIN_M,
    INFO_KEYS,
    NEVER,
    OUTCOMES,
    ROW,
    State,
    copy_layout,
    make_tables,
    new_air,
)
from .views import NRSnapshot, grid_use, packet_columns


class NRSimulator(BroadcastSimulator):
    """Simulates the NR sidelink. In each step of 100 ms, the scheduler runs slot by slot."""

    info_keys = INFO_KEYS
    outcome_names = OUTCOMES
    slot_name = "slot"
    scenario: NRSidelink

    def __init__(
        self, scenario: NRSidelink, num_worlds: int, num_threads: int | None = None
    ) -> None:
        scenario.check_queueing()
        super().__init__(scenario, num_worlds, num_threads)
        self._state = State(self.keys, **self.arrays)
        self._tables = make_tables(scenario, self.shared_rules())
        self._air = {span: new_air(scenario) for span in self.spans}
        self._step_slots = STEP_MS * scenario.slots_per_ms

    @cached_property
    def _sources(self) -> Sources:
        scenario = self.scenario
        sizes = (scenario.message_bytes, scenario.room_bytes)
        timing = (scenario.slots_per_ms, self.roads.ring_m)
        return Sources(scenario.messages, *sizes, scenario.urgent_share, *timing)

    def layout(self) -> Layout:
        return copy_layout(self.scenario)

    def links_per_copy(self) -> int:
        return self.scenario.num_agents * self.scenario.most_in_reach

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        if new_worlds:
            self._state.senders.fill(0)
        super().begin(frame, new_worlds)

    def _outcomes(self) -> Array:
        each = round(BIN_M / FINE_BIN_M)
        centred = np.pad(self._state.outcomes, ((0, 0), (each // 2, 0), (0, 0)))
        return centred.reshape(self.num_worlds, BINS, each, -1).sum(axis=2)

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        sums = summed(self._state.service, agents)
        metrics = super().metrics_of(agents)
        metrics["dropped_share"] = ratio(sums["dropped"], sums["packets"])
        metrics["energy_mj_per_s"] = ratio(sums["energy_mj"], sums["steps"] * STEP_MS / 1000)
        if self.scenario.objective == "age":
            energy_ms = self.scenario.energy_weight * metrics["energy_mj_per_s"]
            metrics["cost_ms"] = metrics["mean_age_ms"] + energy_ms
        return metrics

    def snapshot(self) -> NRSnapshot:
        state, slots = self._state, self._step_slots
        rows = np.arange((self.clock - 1) * slots, self.clock * slots) % state.senders.shape[1]
        senders, last = grid_use(state.scis, state.senders, rows, self.scenario.num_subchannels)
        return NRSnapshot(
            **self.shared_views(state.tallies),
            action=state.agents["action"].copy(),
            channel_busy_ratio=state.agents["busy_ratio"].copy(),
            senders=senders,
            last_resource=last,
            outcomes=state.outcomes.copy(),
        )

    def _copy(self, env_index: int) -> State:
        state = State._make(array[env_index] for array in self._state)
        return state._replace(totals=self._state.totals[env_index : env_index + 1])

    def _play(self, actions: Array, frame: Frame, span: Span) -> None:
        scenario, air, number = self.scenario, self._air[span], self.clock - 1
        for env_index in range(*span):
            state = self._copy(env_index)
            chosen = actions[env_index]
            one = slice(env_index, env_index + 1)
            rng = draws.generator(state.key, draws.MESSAGE, number)
            intervals_ms = (
                self._tables.actions["interval_ms"][chosen] if scenario.intervals_ms else None
            )
            arrivals = self._sources.arrivals(
                state.sources, self.poses(one)[0], number * STEP_MS, rng, intervals_ms
            )
            most_packets = len(arrivals) + len(chosen) * (scenario.queue_packets + 1)
            rows = np.zeros(most_packets if self._recorder else 0, ROW)
            state.tallies[:] = 0
            given = (self._tables, state, air, self.order_by_x(one, air.clear)[0], chosen, arrivals)
            step.play(*given, frame.table[env_index], frame.rewards[env_index], rows, number)
            if self._recorder:
                ended = rows[: air.rows_written[0]]
                start_slot = (self.clock - self.steps) * self._step_slots
                self._recorder.add(**packet_columns(scenario, ended, env_index, start_slot))

    def _seat(self, span: Span) -> None:
        """Assign new vehicles to agents. Each starts with no queue, no grant and nothing heard."""
        air, now = self._air[span], self.clock * self._step_slots
        for env_index in range(*span):
            state = self._copy(env_index)
            seat(state.vehicles[X_M], state.holders, now == 0, air.busy, air.outcome)
            if not len(vacant := np.flatnonzero(air.outcome)):
                continue
            for records in (state.agents, state.tallies, state.grants, state.plans):
                records[vacant] = 0
            own = state.agents
            own["came_at"][vacant] = own["counted_at"][vacant] = now
            own["check_at"][vacant] = own["place"][vacant] = NEVER
            own["free_share"][vacant] = 1
            if len(new := vacant[state.holders[vacant] != NOBODY]):
                state.heard[new] = 0
                rng = draws.generator(state.key, draws.ARRIVAL, self.clock)
                poses = self.poses(slice(env_index, env_index + 1))[0]
                self._sources.start(state.sources, new, poses, self.clock * STEP_MS, rng)
                own["messages"][new] = state.sources["number"][new]

    def _observe(self, frame: Frame, span: Span) -> None:
        rows, now = slice(*span), self.clock * self._step_slots
        active = self._state.holders[rows] != NOBODY
        frame.observations[rows] = spaces.observe(
            self.scenario, self._tables.actions, self._state, rows, now
        )
        frame.masks[rows], frame.table[rows, ACTIVE] = active[..., None], active
        frame.masks[rows, :, 0] = 1
