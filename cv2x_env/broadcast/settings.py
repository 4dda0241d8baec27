"""The settings that both sidelinks have: the road, the path loss, and what is measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from ..core.ages import age_cap_ms
from ..core.arrays import Array
from ..core.scenario import WorldSettings
from ..core.settings import part, setting
from ..radio.own import Links, PathLoss, own_loss_db
from ..roads.base import Roads
from ..roads.choice import open_roads, trace_concerns
from ..roads.own import Traffic
from ..roads.settings import OWN_TRAFFIC_METHODS, RoadSettings

MAX_VEHICLES = 20_000
LEAST_DISTANCE_M = 3.0
_MOST_NEIGHBOURS = 1024  # This limit applies on roads whose density is unknown.
_FARTHEST_M = 20_000  # The radio horizon between two vehicles is nearer than this.


@dataclass(frozen=True, kw_only=True)
class BroadcastSettings(RoadSettings, WorldSettings):
    """The road, the path loss, and what is measured.

    A subclass gives `period_ms`, `built_in_loss_db` and `margin_db`.
    """

    path_fields = ("trace", "trace_buildings")
    later_fields = (*RoadSettings.later_fields, "age_cap_ms")
    least_ring_m: ClassVar[float]
    measured_s: ClassVar[int]  # An episode of the default length measures at least this long.

    vehicles_per_km: float = setting(200.0, 0.4, 2000)
    """The number of vehicles on each km of street, over all its lanes. The roads may hold at most
    20,000 vehicles in all.
    """
    traffic: str | Traffic = part(
        "ring", "crossroad", "grid", "highway", methods=OWN_TRAFFIC_METHODS
    )
    """The roads: `"ring"`, which is a highway without ends, `"crossroad"`, `"grid"`, `"highway"`,
    or your own `Traffic`.
    """
    street_length_m: float = setting(2500.0, 50, 200_000)
    lane_width_m: float = setting(4.0, 1, 10)
    speed_kmh: float = setting(70.0, 0, 500)
    path_loss: PathLoss | None = part(None)
    """Your own function for the path loss, which replaces the built-in law."""
    shadowing_db: float = setting(3.0, 0, 15)
    """The standard deviation of the shadowing."""
    interference_range_m: float = setting(1250.0, 525, _FARTHEST_M)
    """A packet interferes at least this far. Where the path loss, the power and the noise let it
    carry further, it interferes as far as it stays above the noise."""
    busy_threshold_dbm: float = setting(-94.0, -130, 0)
    """A subchannel with more power than this counts as busy."""
    warmup_s: float = setting(3.0, 0, 1e6)
    """The time that the metrics leave out after a new drop, and after a trace begins anew."""
    prr_range_m: float = setting(300.0, 1, 500)
    """Receivers within this distance of a sender count for the PRR, the ages and the rewards. They
    are also its neighbours in the graph.
    """
    age_cap_ms: int | None = setting(None, 1, 1_000_000)
    """The highest age of information that a link can have. Without a cap, links that never receive
    would make the mean age grow with the episode's length. The default is 1,000, or twice the
    longest interval between two messages if that is more.
    """
    reward: Literal["local", "team", "difference"] = "local"
    """With `"local"`, a vehicle earns the share of its own receivers that it reached. With
    `"team"`, all earn that share over all packets. With `"difference"`, a vehicle earns its
    receptions less those that it took from others. Use `"difference"` for training.
    """

    @property
    def period_ms(self) -> int:
        """The length of a step."""
        raise NotImplementedError

    def built_in_loss_db(self, distance_m: Array, los: bool) -> Array:
        """Return the path loss of the built-in law, which applies unless `path_loss` is set."""
        raise NotImplementedError

    @property
    def margin_db(self) -> float:
        """The path loss at which the strongest packet sinks to the noise."""
        raise NotImplementedError

    def loss_db(self, distance_m: Array, los: bool) -> Array:
        """Return the path loss at these distances, by `path_loss` or else by the built-in law."""
        distance_m = np.maximum(distance_m, LEAST_DISTANCE_M)
        if self.path_loss is None:
            return self.built_in_loss_db(distance_m, los)
        flags = (np.full(len(distance_m), flag) for flag in (los, False))
        return own_loss_db(self.path_loss, Links(distance_m, *flags))

    @cached_property
    def reach_m(self) -> float:
        """The distance beyond which a packet adds no interference."""
        longest_link_m = float(_FARTHEST_M)
        if self.has_streets:
            span_m = self.street_length_m * (0.5 if self.traffic == "ring" else math.sqrt(2))
            longest_link_m = min(span_m, longest_link_m)
        if longest_link_m <= self.interference_range_m:
            return self.interference_range_m
        distances_m = np.arange(self.interference_range_m, longest_link_m)
        is_heard = self.loss_db(distances_m, los=True) < self.margin_db
        return float(np.max(distances_m + 1, where=is_heard, initial=self.interference_range_m))

    @property
    def longest_interval_ms(self) -> int:
        """The longest usual time between two messages that a vehicle sends."""
        return self.period_ms

    @property
    def oldest_age_ms(self) -> int:
        """The cap on the ages, which is `age_cap_ms` or its default."""
        return self.age_cap_ms or round(age_cap_ms(self.longest_interval_ms))

    def dependent_defaults(self) -> dict[str, object]:
        steps = self.warmup_steps + self.measured_s * 1000 // self.period_ms
        return {"max_cycles": max(type(self).max_cycles, steps if self.world == "fresh" else 0)}

    def check_roads(self) -> None:
        """Raise unless the roads can be simulated."""
        if self.trace_buildings is not None:
            raise ValueError(
                "the sidelink tells a trace's streets apart by headings, and takes no "
                "trace_buildings"
            )
        if not self.has_streets:
            return
        if self.traffic == "ring" and self.street_length_m < self.least_ring_m:
            raise ValueError(f"street_length_m of a ring must be at least {self.least_ring_m}")
        if not 2 <= round(self.mean_vehicles) <= MAX_VEHICLES:
            raise ValueError(
                f"vehicles_per_km and street_length_m give {self.mean_vehicles:,.0f} vehicles, and "
                f"the sidelink takes 2 to {MAX_VEHICLES:,}"
            )
        self.check_streets(self.mean_vehicles, self.period_ms, "lower vehicles_per_km")

    @property
    def mean_vehicles(self) -> float:
        """The expected number of vehicles on the built-in roads."""
        streets = self.num_lanes / (2 * self.lanes_per_direction)
        return self.vehicles_per_km * streets * self.street_length_m / 1000

    @property
    def peak_vehicles_per_km(self) -> float:
        """The density where the built-in roads are fullest."""
        return self.vehicles_per_km

    @property
    def most_neighbours(self) -> int:
        """An upper bound on the number of vehicles within `prr_range_m` of any one vehicle."""
        if not self.has_streets:
            return min(self.num_agents, _MOST_NEIGHBOURS)
        span_m, streets = 2 * self.prr_range_m, 1
        if not self.is_one_road:
            each_way = self.streets_each_way
            streets = 2 * min(each_way, math.ceil(span_m * each_way / self.street_length_m) + 1)
        return self.most_vehicles(self.peak_vehicles_per_km * streets * span_m / 1000)

    def most_vehicles(self, mean: float) -> int:
        """Return an upper bound on the vehicles in a road segment that holds `mean` on average."""
        bound = math.ceil(mean + 8 * math.sqrt(mean)) + 8 * self.lanes_per_direction
        return min(self.num_agents, bound)

    @property
    def has_own_clear(self) -> bool:
        """Whether a user's traffic says which links are blocked."""
        return hasattr(self.traffic, "clear")

    @property
    def has_corners(self) -> bool:
        """Whether a link that leaves its vehicles' street is blocked."""
        return self.trace is not None or not self.is_one_road

    def open_roads(self) -> Roads:
        """A new source of this scenario's traffic."""
        roads = open_roads(self, self.mean_vehicles, 2, self.max_cycles * self.period_ms, False)
        if roads.vehicle_slots > MAX_VEHICLES:
            raise ValueError(
                f"the traffic has up to {roads.vehicle_slots:,} vehicles at once, and the sidelink "
                f"takes {MAX_VEHICLES:,}"
            )
        return roads

    @cached_property
    def num_agents(self) -> int:  # type: ignore[override]
        """The most vehicles on the road at once. An agent without a vehicle is inactive."""
        return self.open_roads().vehicle_slots

    @property
    def rewards_are_shares(self) -> bool:
        return False

    @property
    def warmup_steps(self) -> int:
        """The number of steps in the warm-up, which the metrics leave out."""
        return round(self.warmup_s * (1000 // self.period_ms))

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self.world == "fresh" and self.max_cycles <= self.warmup_steps:
            yield (
                f"there is nothing to measure: max_cycles={self.max_cycles} ends within the "
                f"warm-up of {self.warmup_steps} periods"
            )
        yield from trace_concerns(self, "prr_range_m", uses_base_station=False)

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        for names, reason in self.unused_road_settings("vehicles_per_km"):
            acts = ("street_half_width_m",) * self.has_corners
            yield tuple(name for name in names if name not in acts), reason
