"""The sidelink's simulator, which runs the kernels in order, with its snapshot and its records."""

import dataclasses

import numpy as np

from ...broadcast.simulator import BroadcastSimulator, Span
from ...broadcast.views import BroadcastSnapshot, link_columns
from ...core.arrays import Array, Layout
from ...core.frames import Frame
from ...core.records import Columns
from ...roads.base import NOBODY
from . import period
from .air import new_air
from .difference import pay_difference
from .scenario import Sidelink
from .state import OUTCOMES, State, copy_layout, make_tables


@dataclasses.dataclass(frozen=True)
class SidelinkSnapshot(BroadcastSnapshot):
    """The true state of the LTE sidelink, with each vehicle's resource in the last period."""

    resource: Array
    is_last: Array  # This says whether its last packet reserved nothing.


class SidelinkSimulator(BroadcastSimulator):
    """Simulates the LTE sidelink. A step is one period, in which each vehicle sends one packet."""

    outcome_names = OUTCOMES
    slot_name = "subframe"
    scenario: Sidelink

    def __init__(self, scenario: Sidelink, num_worlds: int, num_threads: int | None = None) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state = State(self.keys, **self.arrays)
        self._tables = make_tables(scenario, self.shared_rules())
        self._air = {span: new_air(scenario) for span in self.spans}

    def layout(self) -> Layout:
        return copy_layout(self.scenario)

    def links_per_copy(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def snapshot(self) -> SidelinkSnapshot:
        agents = self._state.agents
        shared = self.shared_views(agents)
        grid_shape = (self.scenario.period_ms, self.scenario.num_subchannels)
        last = np.dstack(np.unravel_index(agents["resource"], grid_shape))
        senders = np.zeros((self.num_worlds, *grid_shape), np.int64)
        env_index, agent = np.nonzero(shared["active"])
        np.add.at(senders, (env_index, *last[env_index, agent].T), 1)
        return SidelinkSnapshot(
            **shared,
            senders=senders,
            last_resource=last,
            resource=agents["resource"].copy(),
            is_last=agents["is_last"].copy(),
        )

    def _play(self, actions: Array, frame: Frame, span: Span) -> None:
        state, air = self._state, self._air[span]
        charges = self.scenario.reward == "difference"
        # The scratch space holds one copy. The difference reward reads it after a period, and a
        # user's `clear` fills it before, so with either the copies are played one by one.
        size = 1 if charges or self.scenario.has_own_clear else span[1] - span[0]
        for start in range(*span, size):
            order = self.order_by_x(slice(start, start + size), air.clear)
            given = (self._tables, state, air, order, actions, frame.table, frame.rewards)
            period.play(*given, self.clock, self._recorder is not None, start, start + size)
            if charges:
                count = int(np.count_nonzero(state.holders[start] != NOBODY))
                pay_difference(self._tables, state.agents[start], air, count, frame.rewards[start])
        if self._recorder:
            self._recorder.add(**self._packet_columns(span))

    def _packet_columns(self, span: Span) -> Columns:
        scenario, rows = self.scenario, slice(*span)
        is_measured = self.clock > self._state.totals["warm_at"][rows, None]
        env_index, vehicle = np.nonzero((self._state.holders[rows] != NOBODY) & is_measured)
        sent = self._state.agents[rows][env_index, vehicle]
        subframe, subchannel = np.divmod(sent["resource"], scenario.num_subchannels)
        return {
            "episode": (span[0] + env_index).astype(np.int32),
            "vehicle": vehicle.astype(np.int16),
            "arrival_ms": np.full(len(sent), (self.steps - 1) * scenario.period_ms, np.int32),
            "subchannel": subchannel.astype(np.int8),
            "mode": np.zeros(len(sent), np.int8),
            "power_dbm": np.array(scenario.powers_dbm, np.float32)[sent["level"]],
            **link_columns(sent, subframe + 1),
        }

    def _seat(self, span: Span) -> None:
        period.seat_vehicles(
            self._state, self._air[span], self.scenario.num_resources, self.clock, *span
        )

    def _observe(self, frame: Frame, span: Span) -> None:
        outputs = (frame.observations, frame.masks, frame.table)
        period.observe(self._tables, self._state, self._air[span], *outputs, *span)
