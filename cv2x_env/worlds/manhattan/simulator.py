"""The grid's simulator: its arrays, metrics and records."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...core.ages import age_metrics
from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.records import MessageRecorder
from ...core.simulator import Recorder, Viewer
from ...urban.channel import channel_layout
from ...urban.kept_drops import chosen_drops
from ...urban.modelled import Subframe, Transmissions
from ...urban.modelled_simulator import ModelledSimulator
from ...urban.simulator import Span
from ...urban.streets import drop_vehicles
from . import subframe as kernels
from .drops import own_drops
from .payloads import choose_receivers
from .scenario import Manhattan
from .state import ARRIVAL, LINK, SERVICE, TOTALS, UPLINK, ManhattanSnapshot, State


class ManhattanSimulator(ModelledSimulator):
    """The simulator of the Manhattan grid, whose agents are the V2V links."""

    info_keys = kernels.INFO_KEYS
    shared_info_keys = ("uplink_sinr", "uplink_rate_mbps")
    state_type = State
    kernels = kernels
    agents_name = "links"
    sum_names = ("totals", "service")

    def __init__(
        self, scenario: Manhattan, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        if scenario.has_own_drops:
            self._own_drops = own_drops(
                scenario.drops, scenario.evaluation_drops, scenario.drop_sizes
            )

    def state_layout(self) -> Layout:
        scenario = self.scenario
        count = scenario.vehicle_count
        links = (scenario.num_agents,)
        possible = max(int(round(scenario.receiver_share * count, 6)) - 1, scenario.num_neighbours)
        return channel_layout(count, count) | {
            "links": (links, LINK),
            "uplinks": ((scenario.ivue_count,), UPLINK),
            "totals": ((), TOTALS),
            "age_ms": (links, np.int64),
            "service": (links, SERVICE),
            "arrivals": (links, ARRIVAL),
            "nearest": ((count, possible), np.int64),
            "past_links": ((scenario.csi_delay_ms, *links), LINK),
        }

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self._state.uplinks["sinr"] = self._state.uplinks["rate_mbps"] = 0
        super().begin(frame, new_worlds)

    def choose_drops(self) -> None:
        if not self.scenario.has_own_drops:
            return super().choose_drops()
        source = self._own_drops[self.is_held_out]
        if source.kept:
            self._drops = [source.kept[index] for index in chosen_drops(self, len(source.kept))]
            self.arrays["drop_keys"][...] = [drop.key for drop in self._drops]
        else:
            self._drops = [source.draw(key) for key in self.keys]
            self.arrays["drop_keys"][...] = self.keys

    def place_vehicles(self, span: Span) -> None:
        state = self._slow_state
        copies = slice(*span)
        links = state.links[copies]
        uplinks = state.uplinks[copies]
        if self.clock == 0:  # A user's vehicles also get their speeds here.
            self._call(drop_vehicles, self._packed, state.keys, state.vehicles, *span)
            links["sender"] = np.arange(links.shape[1]) // self.scenario.num_neighbours
            uplinks["sender"] = np.arange(uplinks.shape[1])
        if self.clock == 0 and self.scenario.has_own_drops:
            drops = self._drops[copies]
            state.vehicles["position_m"][copies] = [drop.positions_m for drop in drops]
            links["sender"], links["receiver"] = np.stack([drop.links.T for drop in drops], axis=1)
            state.arrivals["next_receiver"][copies] = links["receiver"]
            uplinks["sender"] = [drop.uplinks for drop in drops]
        self._call(choose_receivers, self._packed, state, self.clock, *span)

    def transmissions(self) -> Transmissions:
        links = self._state.links
        uplinks = self._state.uplinks
        constants = self._packed[0]
        copies, count = links.shape

        def joined(field: str, of_uplinks: ArrayLike) -> Array:
            values = np.empty((copies, count + uplinks.shape[1]), links.dtype[field])
            values[:, :count] = links[field]
            values[:, count:] = of_uplinks
            return values

        return Transmissions(
            sender=joined("sender", uplinks["sender"]),
            receivers=joined("receiver", constants["base_station"])[..., None],
            rb=joined("rb", np.arange(uplinks.shape[1])),
            power_mw=joined("power_mw", constants["ivue_mw"]),
            agent=np.arange(count + uplinks.shape[1]).clip(max=count),
        )

    def play_modelled(self, subframe: Subframe, frame: Frame) -> None:
        state = self._state
        count = self.agents_shape[1]
        undisturbed_mbps = self._undisturbed_mbps(subframe)
        if self.scenario.reward == "team":
            outcome = self.modelled.play(subframe)
        else:
            outcome = self.modelled.play_for_difference(
                subframe, self._prices(subframe), frame.rewards
            )
        rates_mbps = self._packed["rb_mhz"] * outcome.rate_bps_hz
        capacity_mbps = rates_mbps[:, count:].sum(axis=1)
        frame.table[:, kernels.SINR] = outcome.sinr[:, :count]
        frame.table[:, kernels.RATE_MBPS] = rates_mbps[:, :count]
        frame.table[:, kernels.SUM_CAPACITY_MBPS] = capacity_mbps[:, None]
        state.uplinks["sinr"] = outcome.sinr[:, count:]
        state.uplinks["rate_mbps"] = rates_mbps[:, count:]
        state.totals["subframes"] += 1
        state.totals["capacity"] += capacity_mbps
        state.totals["undisturbed_capacity"] += undisturbed_mbps

    def _undisturbed_mbps(self, subframe: Subframe) -> Array:
        """Return the uplinks' summed rate under the link model if all agents were silent."""
        outcome = self.modelled.without(subframe, np.ones(self.agents_shape[1], bool))
        return self._packed["rb_mhz"] * outcome.rate_bps_hz.sum(axis=1)

    def _prices(self, subframe: Subframe) -> Callable[[Array], Array]:
        """Return a function that values each transmission's rate as the difference reward does."""
        constants = self._packed[0]
        mhz = constants["rb_mhz"]
        count = self.agents_shape[1]
        ideal_mbps = np.maximum(self._undisturbed_mbps(subframe.unfaded()), mhz)
        uplink_price = count / (constants["mean_gap_ms"] * ideal_mbps[:, None])
        load_bits = self._state.links["load_bits"]

        def worth(rates: Array) -> Array:
            sent_bits = np.minimum(kernels.BITS_PER_MBPS * mhz * rates[:, :count], load_bits)
            uplinks = uplink_price * mhz * rates[:, count:]
            return np.hstack([sent_bits / constants["payload_bits"], uplinks])

        return worth

    def shared_info(self) -> dict[str, Array]:
        uplinks = self._state.uplinks
        return {
            "uplink_sinr": uplinks["sinr"].copy(),
            "uplink_rate_mbps": uplinks["rate_mbps"].copy(),
        }

    def time_left_ms(self) -> Array:
        """Return the time (copies, links) to each deadline, or 0 where a link awaits a payload."""
        deadline_ms = self.scenario.deadline_ms
        if self.scenario.arrive_together:
            return np.full(self.agents_shape, deadline_ms - self.clock % deadline_ms)
        return np.maximum(self._state.arrivals["last_ms"] + deadline_ms - self.clock, 0)

    def metrics(self) -> dict[str, Array]:
        totals = self.measured("totals")
        metrics = self.metrics_of(np.ones(self.agents_shape, bool))
        capacity_mbps = ratio(totals["capacity"], totals["subframes"])
        return {"score": metrics["score"], "sum_capacity_mbps": capacity_mbps} | metrics

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        totals = self.measured("totals")
        sums = summed(self.measured("service"), agents)
        delivery_rate = ratio(sums["delivered"], sums["messages"])
        kept = ratio(totals["capacity"], totals["undisturbed_capacity"])
        # Uplinks that are absent, or to which a link model gives no rate, lose nothing.
        loses_nothing = totals["capacity"] == totals["undisturbed_capacity"]
        return {
            "score": delivery_rate * np.where(loses_nothing, 1, kept),
            "delivery_rate": delivery_rate,
            "mean_latency_ms": ratio(sums["latency_ms"], sums["delivered"]),
            "messages": sums["messages"].copy(),
            **age_metrics(sums),
        }

    def graph(self) -> Graph:
        state = self._state
        senders = state.links["sender"]

        def gain_db(env_index: Array, one: Array, other: Array, _distance_m: Array) -> Array:
            return -state.loss_db[
                env_index, state.links["receiver"][env_index, other], senders[env_index, one]
            ]

        senders_m = np.take_along_axis(state.vehicles["position_m"], senders[..., None], axis=1)
        return Graph.in_range(senders_m, self.scenario.neighbour_range_m, gain_db)

    def snapshot(self) -> ManhattanSnapshot:
        return self.take_snapshot(
            ManhattanSnapshot,
            uplink_sender=self._state.uplinks["sender"].copy(),
            time_left_ms=self.time_left_ms(),
            **self.shared_info(),
        )

    def recorder(self) -> Recorder:
        return _PayloadRecorder(self)

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit = self._state.links["load_bits"] / 1000
        return {"load left (kbit)": load_kbit, "rate (Mbit/s)": info["rate_mbps"]}

    def viewer(self) -> Viewer:
        from .picture import ManhattanViewer

        return ManhattanViewer(self.scenario)


class _PayloadRecorder(MessageRecorder):
    """Writes a row for each payload. Its link is described as it was at the arrival."""

    def __init__(self, simulator: ManhattanSimulator) -> None:
        super().__init__("link", simulator.agents_shape)
        self._simulator = simulator
        self._start_payloads()

    def after_step(self, info: Info) -> None:
        self.count(info, info["power_mw"])
        self.write(self._left_ms == 1)
        self._start_payloads()

    def _start_payloads(self) -> None:
        simulator = self._simulator
        self._left_ms = simulator.time_left_ms()
        has_arrived = self._left_ms == simulator.scenario.deadline_ms
        env_index, _ = np.nonzero(has_arrived)
        places_m = simulator.arrays["vehicles"]["position_m"]
        sender = simulator.arrays["links"]["sender"][has_arrived]
        receiver = simulator.arrays["links"]["receiver"][has_arrived]
        offsets_m = abs(places_m[env_index, receiver] - places_m[env_index, sender])
        self.start(
            has_arrived,
            distance_m=np.linalg.norm(offsets_m, axis=1).astype(np.float32),
            los=offsets_m.min(axis=1) < simulator.scenario.same_street_m,
            mode=np.int8(0),
        )
