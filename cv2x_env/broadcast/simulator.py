"""The base of both sidelinks' simulators: vehicles on roads, each with an agent."""

import math

import numpy as np

from ..core.arrays import Array
from ..core.frames import Frame
from ..core.graph import Graph
from ..core.jit import helper
from ..core.registry import matching_task
from ..core.scenario import warn
from ..core.simulator import Simulator
from ..core.threads import run_spans
from ..roads.base import NOBODY, X_M, Y_M, Fleet, in_corridors
from ..roads.own import OwnTraffic
from .counting import INFO_KEYS, NO_CAP_MS, UNHEARD_MS, Counts
from .settings import BroadcastSettings

_STARVED_SHARE = 0.1  # of the summed ages, from which the user is warned


class BroadcastSimulator(Simulator):
    """Its layout has `vehicles` (4, N), `holders` (N,) and the arrays of `counts_layout`."""

    derived = ("_fleet", "_state", "_tables", "_air", "_scratch")
    info_keys: tuple[str, ...] = INFO_KEYS
    scenario: BroadcastSettings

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
        for name in ("totals", "service", "outcomes", "gaps"):
            self.arrays[name].view(np.uint8).fill(0)
        frame.table[...] = frame.rewards[...] = 0

        def work(span: tuple[int, int]) -> None:
            if new_worlds:
                self.roads.drop(self._fleet, *span)
                self._seat(span)
            self._observe(frame, span)

        run_spans(work, self.spans)

    def _seat(self, span: tuple[int, int]) -> None:
        """Set up the agents whose vehicles are new, in the worlds of this span."""
        raise NotImplementedError

    def _observe(self, frame: Frame, span: tuple[int, int]) -> None:
        raise NotImplementedError

    def shared_rules(self) -> dict[str, float]:
        """The numbers that `links` and `counting` read of a world's packed record."""
        scenario = self.scenario
        return {
            "warmup_steps": scenario.warmup_steps,
            "shadowing_db": scenario.shadowing_db,
            "prr_range_m": scenario.prr_range_m,
            "street_half_width_m": scenario.street_half_width_m,
            "has_corners": scenario.has_corners,
            "age_cap_ms": scenario.age_cap_ms or NO_CAP_MS,
            "reach_m": scenario.interference_range_m,
            "ring_m": float(self.roads.ring_m or math.inf),
            "team_reward": scenario.reward == "team",
            "busy_mw": 10 ** (scenario.busy_threshold_dbm / 10),
        }

    def poses(self, rows: slice = slice(None)) -> Array:
        """(worlds, 4, N) by agent, with NaN for one without a vehicle."""
        holders = self._fleet.holders[rows, None]
        held = np.take_along_axis(self._fleet.vehicles[rows], holders, axis=2)
        return np.where(holders == NOBODY, np.float32(np.nan), held)

    def order_by_x(self, rows: slice, clear: Array) -> Array:
        """(worlds, N) agents, those without a vehicle last.

        If `clear` is not empty, `rows` is one world, and the user's traffic fills it by place.
        """
        poses = self.poses(rows)
        order = np.argsort(poses[:, X_M], axis=1, kind="stable")
        if len(clear) and isinstance(self.roads, OwnTraffic):
            count = np.count_nonzero(self._fleet.holders[rows] != NOBODY)
            places_m = poses[0, X_M : Y_M + 1].T[order[0, :count]]
            reach_m = self.scenario.interference_range_m + 1  # as the kernel rounds otherwise
            self.roads.mark_clear_within(places_m, reach_m, clear[:count, :count])
        return order

    def graph(self) -> Graph:
        scenario, poses = self.scenario, self.poses().swapaxes(1, 2)

        def gain_db(world: Array, one: Array, other: Array, distance_m: Array) -> Array:
            loss_db = scenario.loss_db(distance_m, los=True) if len(world) else distance_m
            if len(world) and (scenario.has_corners or scenario.has_own_clear):
                is_clear = self._are_clear(poses[world, one], poses[world, other])
                loss_db = np.where(is_clear, loss_db, scenario.loss_db(distance_m, los=False))
            return -loss_db

        return Graph.in_range(poses[..., :2], scenario.prr_range_m, gain_db, self.roads.ring_m)

    def _are_clear(self, ones: Array, others: Array) -> Array:
        if isinstance(self.roads, OwnTraffic):
            return self.roads.are_clear(ones[:, :2].astype(float), others[:, :2].astype(float))
        offsets_m, half_width_m = (others - ones)[:, :2], self.scenario.street_half_width_m
        ahead, back = (in_corridors(offsets_m, end[:, 2:], half_width_m) for end in (ones, others))
        return ahead & back

    def check_ages(self, state: Counts, slots_per_ms: int) -> None:
        """Warn if much of the age is on links that have heard nothing for most of the world's life.

        A task's length is fixed, so its figure is comparable.
        """
        scenario, lists = self.scenario, state.agents["neighbours"][..., None]
        if scenario.age_cap_ms is not None or matching_task(scenario):
            return
        ages = state.link_ages[np.arange(state.link_ages.shape[2]) < lists]
        is_starved = ages > max(self.clock * scenario.period_ms / 2, UNHEARD_MS) * slots_per_ms
        if ages[is_starved].sum() > _STARVED_SHARE * ages.sum():
            warn(
                "the mean age of information (mean_age_ms) grows with the episode's length here, "
                "as some links in range never hear: set age_cap_ms, or lower prr_range_m"
            )

    def check_overflow(self, totals: Array) -> None:
        """Raise if a kernel has run out of room for a vehicle's neighbours."""
        if totals["overflow"].any():
            raise ValueError(
                f"a vehicle has more than {self.scenario.most_neighbours:,} others within "
                f"prr_range_m={self.scenario.prr_range_m:g}, which is the limit; lower that"
            )


@helper
def seat(x_m: Array, holders: Array, is_first: bool, taken: Array, was_vacant: Array) -> None:
    """Give each vehicle that has come an agent without one, in one world.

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
