"""The platoons' simulator: its arrays, metrics and records."""

import functools

import numpy as np

from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.records import MessageRecorder
from ...core.simulator import Recorder, Viewer
from ...urban.channel import channel_layout
from ...urban.modelled import Subframe, Transmissions
from ...urban.modelled_simulator import ModelledSimulator
from ...urban.simulator import Span
from . import subframe as kernels
from .scenario import PLATOON, Platoons
from .state import LEADER, TOTALS, PlatoonSnapshot, State, line_up


class PlatoonSimulator(ModelledSimulator):
    """The simulator of the platoons, whose agents are the leaders."""

    info_keys = kernels.INFO_KEYS
    state_type = State
    kernels = kernels
    agents_name = "leaders"
    sum_names = ("totals",)

    def state_layout(self) -> Layout:
        count = self.scenario.num_platoons
        return channel_layout(count * self.scenario.platoon_size, count) | {
            "leaders": ((count,), LEADER),
            "totals": ((count,), TOTALS),
            "past_leaders": ((self.scenario.csi_delay_ms, count), LEADER),
        }

    def place_vehicles(self, span: Span) -> None:
        self._call(line_up, self._packed, self._slow_state, self.clock == 0, *span)

    def transmissions(self) -> Transmissions:
        """Give each leader one transmission to its followers and one to the base station.

        Only the one that matches the leader's mode has any power.
        """
        leaders = self._state.leaders
        copies, count = leaders.shape
        base_station = count * self.scenario.platoon_size
        followers = np.arange(count, base_station).reshape(count, -1)
        receivers = np.vstack([followers, np.full_like(followers, base_station)])
        serving_mw = leaders["power_mw"] * (leaders["mode"] == PLATOON)
        agent = np.tile(np.arange(count), 2)
        return Transmissions(
            sender=np.tile(agent, (copies, 1)),
            receivers=np.tile(receivers, (copies, 1, 1)),
            rb=np.tile(leaders["rb"].astype(np.int64), 2),
            power_mw=np.hstack([serving_mw, leaders["power_mw"] - serving_mw]),
            agent=agent,
        )

    def by_sender(self, values: Array) -> Array:
        return np.add(*np.split(values, 2, axis=1))

    def play_modelled(self, subframe: Subframe, frame: Frame) -> None:
        constants = self._packed[0]
        leaders = self._state.leaders
        if constants["pays_original"]:
            outcome = self.modelled.play(subframe)
        else:
            worth = functools.partial(kernels.transmission_worth, constants, leaders, self.clock)
            outcome = self.modelled.play_for_difference(subframe, worth, frame.rewards)
            frame.rewards[...] -= kernels.AGE_COST * leaders["age_ms"]
        frame.table[:, kernels.SINR] = self.by_sender(outcome.sinr)
        frame.table[:, kernels.RATE_MBPS] = constants["rb_mhz"] * self.by_sender(
            outcome.rate_bps_hz
        )

    def metrics(self) -> dict[str, Array]:
        return self.metrics_of(np.ones(self.agents_shape, bool))

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        sums = summed(self.measured("totals"), agents)

        def mean(part: str, whole: str) -> Array:
            return ratio(sums[part], sums[whole])

        return {
            "score": mean("delivered", "messages") / mean("age_ms", "subframes"),
            "mean_power_mw": mean("power_mw", "subframes"),
            "mean_age_ms": mean("age_ms", "subframes"),
            "delivery_rate": mean("delivered", "messages"),
            "sum_capacity_mbps": mean("report_mbps", "subframes") * agents.sum(axis=1),
            "peak_age_ms": mean("peak_ms", "reports"),
            "mean_latency_ms": mean("latency_ms", "delivered"),
            "messages": sums["messages"].copy(),
        }

    def time_series(self, info: Info) -> dict[str, Array]:
        return {
            "load left (kbit)": self._state.leaders["load_bits"] / 1000,
            "rate (Mbit/s)": info["rate_mbps"],
            "age (ms)": info["age_ms"],
        }

    def graph(self) -> Graph:
        def gain_db(env_index: Array, one: Array, other: Array, _distance_m: Array) -> Array:
            return -self._state.loss_db[env_index, other, one]

        leaders_m = self._state.vehicles["position_m"][:, : self.scenario.num_platoons]
        return Graph.in_range(leaders_m, self.scenario.neighbour_range_m, gain_db)

    def snapshot(self) -> PlatoonSnapshot:
        return self.take_snapshot(PlatoonSnapshot)

    def recorder(self) -> Recorder:
        return _PayloadRecorder(self.scenario, self.agents_shape)

    def viewer(self) -> Viewer:
        from .picture import PlatoonViewer

        return PlatoonViewer(self.scenario)


class _PayloadRecorder(MessageRecorder):
    """Writes a row for each payload, with the platoon's reports and age in that time."""

    def __init__(self, scenario: Platoons, shape: tuple[int, int]) -> None:
        super().__init__("platoon", shape)
        self._deadline_ms = scenario.deadline_ms
        self.start(np.ones(shape, bool), distance_m=(scenario.platoon_size - 1) * scenario.gap_m)

    def after_step(self, info: Info) -> None:
        serves = (info["mode"] == PLATOON) & (self.sums["latency_ms"] == 0)
        self.count(info, info["power_mw"] * serves, reports=info["reported"], age=info["age_ms"])
        is_due = np.full(serves.shape, self.clock_ms % self._deadline_ms == 0)
        self.write(
            is_due,
            reports=self.sums["reports"][is_due].astype(np.int16),
            mean_age_ms=self.sums["age"][is_due] / self._deadline_ms,
        )
        self.start(is_due)
