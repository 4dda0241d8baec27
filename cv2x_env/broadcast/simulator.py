"""The base of both sidelinks' simulators: vehicles on roads, each with an agent."""

import math

import numpy as np

from ..core.arrays import Array, summed
from ..core.frames import Frame
from ..core.graph import Graph
from ..core.jit import kernel
from ..core.simulator import Simulator, Viewer
from ..core.threads import run_spans
from ..roads.base import NOBODY, X_M, Y_M, Fleet, in_corridors
from ..roads.own import OwnTraffic
from .counting import COUNTS, INFO_KEYS
from .metrics import road_metrics, senders_metrics
from .settings import BroadcastSettings
from .views import PacketRecorder

Span = tuple[int, int]  # One thread plays the copies `start:stop` of a batch.


class BroadcastSimulator(Simulator):
    """The base of both sidelinks' simulators. A subclass's layout includes `shared_layout`."""

    info_keys: tuple[str, ...] = INFO_KEYS
    outcome_names: tuple[str, ...]  # These name the counts in `outcomes`.
    slot_name: str  # This names the grid's unit of time.
    scenario: BroadcastSettings
    _recorder: PacketRecorder | None = None

    def __init__(
        self, scenario: BroadcastSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self.roads = scenario.open_roads()
        if self.roads.vehicle_slots != scenario.num_agents:
            raise ValueError("the traffic has changed since this scenario was made; make it again")
        self.roads.allocate(self.num_worlds)
        self._fleet = Fleet(self.keys, self.arrays["vehicles"], self.arrays["holders"])

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self.roads.is_evaluation = self.is_evaluation
        self._recorder = None
        for name in ("service", "outcomes", "gaps"):
            self.arrays[name].view(np.uint8).fill(0)
        if new_worlds:
            self.arrays["totals"][:] = (0, self.scenario.warmup_steps)
        frame.table[...] = frame.rewards[...] = 0

        def work(span: Span) -> None:
            if new_worlds:
                self.roads.drop(self._fleet, *span)
                self._seat(span)
            self._observe(frame, span)

        run_spans(work, self.spans)
        self._check_one_street()

    def advance(self, actions: Array, frame: Frame) -> None:
        period_ms = self.scenario.period_ms
        time_ms = self.clock * period_ms
        totals = self.arrays["totals"]

        def work(span: Span) -> None:
            self._play(actions, frame, span)
            self.roads.move(self._fleet, time_ms, period_ms, *span)
            # A trace that has run out goes on elsewhere, with vehicles that have heard nothing.
            for env_index in self.roads.restarted(time_ms, 0, *span):
                totals["warm_at"][env_index] = self.clock + self.scenario.warmup_steps
            self._seat(span)
            self._observe(frame, span)

        run_spans(work, self.spans)
        if self.finished or time_ms % 1000 == 0:
            self._check_one_street()
        if totals["overflow"].any():
            raise ValueError(
                f"a vehicle has more than {self.scenario.most_neighbours:,} others within "
                f"prr_range_m={self.scenario.prr_range_m:g}, which is the limit; lower that"
            )

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._observe(frame, span)

    def metrics(self) -> dict[str, Array]:
        of_all = self.metrics_of(np.ones(self.agents_shape, bool))
        return of_all | road_metrics(self.arrays["gaps"], self._outcomes(), self.outcome_names)

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        return senders_metrics(summed(self.arrays["service"], agents))

    def recorder(self) -> PacketRecorder:
        self._recorder = PacketRecorder()
        return self._recorder

    def viewer(self) -> Viewer:
        from .picture import BroadcastViewer

        return BroadcastViewer(self.scenario, self.roads, self.slot_name)

    def shared_views(self, counts: Array) -> dict[str, Array]:
        """Return the snapshot's fields that both sidelinks fill in the same way.

        `counts` holds each agent's COUNTS of the last step.
        """
        poses = self.poses()
        return {
            "vehicle_positions_m": poses[:, : Y_M + 1].swapaxes(1, 2).copy(),
            "active": ~np.isnan(poses[:, X_M]),
            "ring_m": np.full(len(poses), self.roads.ring_m),
            "clock_ms": np.full(len(poses), self.clock * self.scenario.period_ms),
            **{name: counts[name].copy() for name, _ in COUNTS},
        }

    def _outcomes(self) -> Array:
        """Return the episode's counts (copies, BINS, outcomes)."""
        return self.arrays["outcomes"]

    def _play(self, actions: Array, frame: Frame, span: Span) -> None:
        """Send this step's packets in the copies of a span, and work out the rewards."""
        raise NotImplementedError

    def _seat(self, span: Span) -> None:
        """Set up the agents whose vehicles are new, in the copies of this span."""
        raise NotImplementedError

    def _observe(self, frame: Frame, span: Span) -> None:
        raise NotImplementedError

    def shared_rules(self) -> dict[str, float]:
        """Return the constants that the kernels in `links` and `counting` read."""
        scenario = self.scenario
        return {
            "shadowing_db": scenario.shadowing_db,
            "prr_range_m": scenario.prr_range_m,
            "street_half_width_m": scenario.street_half_width_m,
            "has_corners": scenario.has_corners,
            "age_cap_ms": scenario.oldest_age_ms,
            "reach_m": scenario.reach_m,
            "ring_m": float(self.roads.ring_m or math.inf),
            "team_reward": scenario.reward == "team",
            "busy_mw": 10 ** (scenario.busy_threshold_dbm / 10),
        }

    def poses(self, rows: slice = slice(None)) -> Array:
        """Return each agent's position and heading (copies, 4, N), or NaN without a vehicle."""
        holders = self._fleet.holders[rows, None]
        held = np.take_along_axis(self._fleet.vehicles[rows], holders, axis=2)
        return np.where(holders == NOBODY, np.float32(np.nan), held)

    def order_by_x(self, rows: slice, clear: Array) -> Array:
        """Return the agents (copies, N) in the order of their x, with those without a vehicle last.

        If `clear` is not empty, `rows` must be a single copy. The user's traffic then fills
        `clear`, which is indexed by place.
        """
        poses = self.poses(rows)
        order = np.argsort(poses[:, X_M], axis=1, kind="stable")
        if len(clear) and isinstance(self.roads, OwnTraffic):
            count = np.count_nonzero(self._fleet.holders[rows] != NOBODY)
            places_m = poses[0, X_M : Y_M + 1].T[order[0, :count]]
            # The extra metre covers the kernel's different rounding.
            reach_m = self.scenario.reach_m + 1
            self.roads.mark_clear_within(places_m, reach_m, clear[:count, :count])
        return order

    def graph(self) -> Graph:
        scenario, poses = self.scenario, self.poses().swapaxes(1, 2)

        def gain_db(env_index: Array, one: Array, other: Array, distance_m: Array) -> Array:
            loss_db = scenario.loss_db(distance_m, los=True) if len(env_index) else distance_m
            if len(env_index) and (scenario.has_corners or scenario.has_own_clear):
                is_clear = self._are_clear(poses[env_index, one], poses[env_index, other])
                loss_db = np.where(is_clear, loss_db, scenario.loss_db(distance_m, los=False))
            return -loss_db

        return Graph.in_range(poses[..., :2], scenario.prr_range_m, gain_db, self.roads.ring_m)

    def _are_clear(self, ones: Array, others: Array) -> Array:
        if isinstance(self.roads, OwnTraffic):
            return self.roads.are_clear(ones[:, :2].astype(float), others[:, :2].astype(float))
        offsets_m, half_width_m = (others - ones)[:, :2], self.scenario.street_half_width_m
        ahead, back = (in_corridors(offsets_m, end[:, 2:], half_width_m) for end in (ones, others))
        return ahead & back

    def _check_one_street(self) -> None:
        """Raise if a user's traffic has no method `clear` and is not on one straight street.

        Without that method every link counts as in sight, which is certain only within one street.
        """
        if not isinstance(self.roads, OwnTraffic) or self.scenario.has_own_clear:
            return
        for positions_m in self.poses()[:, : Y_M + 1]:
            present_m = positions_m[:, ~np.isnan(positions_m[X_M])]
            across = np.linalg.eigh(np.cov(present_m)).eigenvectors[:, 0]
            if np.ptp(across @ present_m) > 2 * self.scenario.street_half_width_m:
                raise ValueError(
                    "your traffic is not on one straight street, so it needs a method "
                    "clear(from_m, to_m) that says which links no building blocks; in open "
                    "country let it return numpy.ones(len(from_m), bool)"
                )


@kernel
def seat(x_m: Array, holders: Array, is_first: bool, taken: Array, was_vacant: Array) -> None:
    """Assign each newly arrived vehicle of one copy to an agent that has no vehicle.

    `was_vacant` marks the agents that had none, whether they have one now or not.
    """
    for agent in range(len(holders)):
        taken[agent] = 0
    for agent in range(len(holders)):
        if is_first or (holders[agent] != NOBODY and np.isnan(x_m[holders[agent]])):
            holders[agent] = NOBODY
        elif holders[agent] != NOBODY:
            taken[holders[agent]] = 1
    slot = 0
    for agent in range(len(holders)):
        was_vacant[agent] = holders[agent] == NOBODY
        if was_vacant[agent]:
            while slot < len(x_m) and (taken[slot] or np.isnan(x_m[slot])):
                slot += 1
            if slot < len(x_m):
                holders[agent], taken[slot] = slot, 1
