"""The settings of the roads, which several environments share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.settings import Settings, part, setting

MAX_VEHICLES = 100_000
OWN_TRAFFIC_METHODS = ("drop", "move")
_EVALUATION_SHARE = 0.3
_TURNS = ("left_turn_probability", "right_turn_probability")
_STREETS = ("street_length_m", "lanes_per_direction", "lane_width_m", "speed_kmh", "grid_streets")


class Traffic(Protocol):
    """Your own roads, as the setting `traffic` takes them.

    Vehicles are rows: x and y in metres from the base station, then any columns of your own. The
    object keeps no state, as it serves a whole batch. It may also have `max_vehicles`, if drops
    differ in size, and `clear(from_m, to_m)`, which says for (links, 2) ends whether no building is
    in the way. Without `clear` no link is ever blocked, so the sidelinks then need all the traffic
    on one street.
    """

    def drop(self, rng: np.random.Generator) -> ArrayLike:
        """Place new vehicles.

        Args:
            rng: The only source of chance, so that a seed fixes the traffic.

        Returns:
            An array (vehicles, 2 or more), whose first two columns are x and y in metres.
        """

    def move(self, vehicles: Array, seconds: float, rng: np.random.Generator) -> ArrayLike:
        """Let time pass.

        Args:
            vehicles: What `drop` or `move` last returned.
            seconds: The time that passes.
            rng: The only source of chance, so that a seed fixes the traffic.

        Returns:
            The same vehicles in the same rows, `seconds` later.
        """


@dataclass(frozen=True, kw_only=True)
class TraceSettings(Settings):
    """Recorded traffic in place of the built-in roads."""

    later_fields: ClassVar[tuple[str, ...]] = (
        "trace_time_unit_s",
        "trace_length_unit_m",
        "trace_angle_unit",
        "trace_gap_s",
        "trace_evaluation_share",
    )

    trace: str | None = None
    """A SUMO or ns-2 file whose vehicles replace the built-in roads. In a TOML file its path is
    relative to that file.
    """
    trace_buildings: str | None = None
    """A SUMO polygon file of the buildings that block links. Only the crossroad takes one."""
    trace_coordinates: Literal["auto", "metres", "degrees"] = "auto"
    """The unit of the trace's positions: `"auto"`, `"metres"` or `"degrees"`."""
    trace_time_unit_s: float | None = setting(None, 1e-9, 86_400)
    """The unit of the trace's times in seconds, such as 0.001 for ms or 0.04 for 25 frames a
    second. By default the times are read as seconds, and a trace whose header or moves suggest
    otherwise is refused.
    """
    trace_length_unit_m: float | None = setting(None, 1e-6, 1e4)
    """The unit of the trace's positions in metres, such as 0.3048 for feet. Its speeds are in that
    unit per second. By default the positions are read as metres, and a trace whose header or moves
    suggest otherwise is refused.
    """
    trace_angle_unit: Literal["degrees", "radians", "none"] | None = None
    """The unit of the trace's angles, which run clockwise from north: `"degrees"` (the default) or
    `"radians"`. With `"none"` the angles are not read, and the headings follow from the moves.
    """
    trace_evaluation_share: float | None = setting(None, 0, 0.9)
    """The share at the end of the trace that evaluation replays and training never sees. The
    default is 0.3. With 0 both replay the whole trace, which is right if you evaluate on another
    trace.
    """
    trace_gap_s: float = setting(5.0, 0, 1e6)
    """A vehicle that is missing from some timesteps drives on if its samples are at most this far
    apart. In a longer gap it is off the road.
    """
    trace_start_s: float | None = setting(None, -1e12, 1e12)
    """The time in the trace at which the part that is replayed begins."""
    trace_end_s: float | None = setting(None, -1e12, 1e12)
    """The time in the trace at which the part that is replayed ends."""
    base_station_position: tuple[float, ...] | None = setting(None, -1e9, 1e9)
    """The x and y of the base station, in the trace's own coordinates. By default it stands in the
    middle of the traffic.
    """
    street_half_width_m: float = setting(15.0, 0, 1000)
    """How far a street reaches to each side of a vehicle. It decides which links are in sight where
    the streets are inferred from the vehicles' headings.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trace is None:
            for name in (
                "trace_buildings",
                "trace_start_s",
                "trace_end_s",
                "base_station_position",
            ):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs a trace")
            return
        if self.base_station_position is not None and len(self.base_station_position) != 2:
            raise ValueError("base_station_position must be two numbers, x and y")
        if self.trace_length_unit_m and self.trace_coordinates == "degrees":
            raise ValueError('give trace_length_unit_m or trace_coordinates="degrees", not both')
        if self.trace_evaluation_share is None:
            # It is written out, so that results on a split trace never pool with earlier ones.
            object.__setattr__(self, "trace_evaluation_share", _EVALUATION_SHARE)


def traces_of(scenarios: Iterable[object]) -> list[dict[str, Any]]:
    """The trace settings of those scenarios that have a trace, for `Policy.training_traces`."""
    names = [field.name for field in fields(TraceSettings)]
    traced = (one for one in scenarios if isinstance(one, TraceSettings) and one.trace)
    return [{name: getattr(one, name) for name in names} for one in traced]


@dataclass(frozen=True, kw_only=True)
class RoadSettings(TraceSettings):
    """Straight streets of equal length round the base station, or a user's own traffic."""

    traffic: str | Traffic = part("crossroad", "grid", "highway", methods=OWN_TRAFFIC_METHODS)
    """The roads: `"crossroad"`, `"grid"`, `"highway"`, or your own `Traffic`."""
    street_length_m: float = setting(1000.0, 50, 20_000)
    """The length of each street."""
    grid_streets: int = setting(3, 2, 100)
    """How many streets the grid has in each direction."""
    lanes_per_direction: int = setting(2, 1, 10)
    """The number of lanes that each street has in each direction."""
    lane_width_m: float = setting(3.5, 1, 10)
    """The width of each lane."""
    speed_kmh: float = setting(36.0, 0, 500)
    """The speed of the vehicles on the built-in roads."""
    left_turn_probability: float = setting(0.25, 0, 1)
    """The chance that a vehicle turns left at a junction."""
    right_turn_probability: float = setting(0.25, 0, 1)
    """The chance that a vehicle turns right at a junction. One that does not turn goes straight."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trace is not None and self.traffic != type(self).traffic:
            raise ValueError("give traffic or a trace, not both")
        if self.has_streets and self.left_turn_probability + self.right_turn_probability > 1:
            raise ValueError("left_turn_probability + right_turn_probability must not exceed 1")

    @property
    def has_streets(self) -> bool:
        """Whether the roads are built in."""
        return self.trace is None and isinstance(self.traffic, str)

    @property
    def streets_each_way(self) -> int:
        """The number of streets along x. Unless `is_one_road`, as many run along y."""
        return self.grid_streets if self.traffic == "grid" else 1

    @property
    def is_one_road(self) -> bool:
        """Whether the built-in roads have no junction."""
        return self.traffic not in ("crossroad", "grid")

    @property
    def num_lanes(self) -> int:
        """The number of lanes on all the built-in streets together."""
        streets = 1 if self.is_one_road else 2 * self.streets_each_way
        return 2 * self.lanes_per_direction * streets

    @property
    def lanes_m(self) -> Array:
        """The offset of each lane's centre line from the centre line of its street."""
        lanes = self.lanes_per_direction
        return (np.arange(-lanes, lanes) + 0.5) * self.lane_width_m

    def check_streets(self, mean_vehicles: float, update_period_ms: int, remedy: str) -> None:
        """Raise if the built-in streets cannot hold this traffic."""
        if mean_vehicles > MAX_VEHICLES:
            raise ValueError(f"the roads would hold more than {MAX_VEHICLES:,} vehicles; {remedy}")
        junction_m = 2 * self.lanes_per_direction * self.lane_width_m
        travel_m = self.speed_kmh / 3.6 * update_period_ms / 1000
        if junction_m + 2 * travel_m >= self.street_length_m / self.streets_each_way:
            raise ValueError(
                "street_length_m is too short for these streets and lanes, speed_kmh and the "
                "time between updates"
            )

    def unused_road_settings(self, density: str) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield the road settings that have no effect, each group with the reason.

        `density` is the name of the environment's setting for the density of the traffic.
        """
        if self.trace is None:
            names = ("trace_coordinates", *TraceSettings.later_fields, "street_half_width_m")
            yield names, "there is no trace"
        elif self.trace_buildings is not None:
            yield ("street_half_width_m",), "trace_buildings decide what blocks a link"
        if not self.has_streets:
            source = "the trace" if self.trace else "your own traffic"
            yield (*_STREETS, *_TURNS, density), f"{source} moves the vehicles"
            return
        if self.traffic != "grid":
            yield ("grid_streets",), 'traffic is not "grid"'
        if self.is_one_road or self.speed_kmh == 0:
            yield _TURNS, "no vehicle reaches a junction"
