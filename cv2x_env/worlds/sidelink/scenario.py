"""The settings of the sidelink."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from ...core.arrays import Array
from ...core.layout import SpaceLayout
from ...core.scenario import MAX_CYCLES, WorldSettings
from ...core.settings import Settings, part, setting
from ...radio.own import Links, own_loss_db
from ...radio.winner import sidelink_loss_db
from ...roads.base import Roads
from ...roads.choice import open_roads
from ...roads.settings import OWN_TRAFFIC_METHODS, RoadSettings
from .layout import space_layout

MAX_VEHICLES = 20_000
LEAST_RING_M, LEAST_DISTANCE_M = 2500, 3.0
_MEASURED_S = 5  # after the warm-up, as in the tasks
_RATES_HZ = (10, 20, 50)  # the reservation intervals of TS 36.321 up to 100 ms
# By the number of subchannels: a 190-byte packet's noise, and its BLER (3GPP R1-160284).
_NOISE_DBM = {4: -101.99, 2: -101.20}
_BLER_SINR_DB = (-2, 0, 2, 4, 6, 8, 10, 12, 14, 16, 20, 20.05)
_BLER = {
    4: (1, 1, 0.9, 0.7, 0.4, 0.13, 0.045, 0.017, 0.007, 0.001, 0.001, 0.0001),
    2: (1, 0.9, 0.7, 0.3, 0.09, 0.02, 0.002, 0.001, 0.001, 0.001, 0.001, 0.0001),
}


class _Default(int):
    """A default that can be told from the same number given by a user."""


_DEFAULT_CYCLES = _Default(80)


@dataclass(frozen=True, kw_only=True)
class SidelinkRadio(Settings):
    """The resource grid, powers and reception."""

    rate_hz: int = setting(10, 10, 50)
    num_subchannels: int = setting(4, 1, 20)
    power_dbm: float = setting(20.0, -30, 40)
    power_levels_dbm: tuple[float, ...] | None = setting(None, -30, 40)  # to choose among
    noise_dbm: float | None = setting(None, -130, -60)
    bler_sinr_db: tuple[float, ...] | None = setting(None, -20, 40)
    bler: tuple[float, ...] | None = setting(None, 0, 1)
    sensing_threshold_dbm: float = setting(-90.5, -130, 0)
    busy_threshold_dbm: float = setting(-94.0, -130, 0)
    shadowing_db: float = setting(3.0, 0, 15)
    path_loss: Any = part(None)
    interference_range_m: float = setting(1250.0, 525, 20_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate_hz not in _RATES_HZ:
            raise ValueError(f"rate_hz must be 10, 20 or 50, not {self.rate_hz}")
        if self.num_subchannels not in _BLER and None in (self.noise_dbm, self.bler):
            raise ValueError(
                "num_subchannels other than 2 and 4 need noise_dbm, bler and bler_sinr_db"
            )
        if len(self.bler or ()) != len(self.bler_sinr_db or ()):
            raise ValueError("bler and bler_sinr_db must be equally long")
        for name in ("bler_sinr_db", "power_levels_dbm"):
            values = getattr(self, name)
            if values is not None and (not values or list(values) != sorted(set(values))):
                raise ValueError(f"{name} must rise, not {list(values)}")
        if self.bler is not None and list(self.bler) != sorted(self.bler, reverse=True):
            raise ValueError(f"bler must not rise with the SINR, as {list(self.bler)} does")

    @property
    def period_ms(self) -> int:
        """Subframes in one step."""
        return 1000 // self.rate_hz

    @property
    def num_resources(self) -> int:
        """M. Resource r is subchannel r mod S of subframe r div S."""
        return self.period_ms * self.num_subchannels

    @property
    def powers_dbm(self) -> tuple[float, ...]:
        """Those that an action chooses among."""
        return self.power_levels_dbm or (self.power_dbm,)

    @property
    def packet_noise_dbm(self) -> float:
        """Noise over one packet's RBs."""
        return _NOISE_DBM[self.num_subchannels] if self.noise_dbm is None else self.noise_dbm

    def block_error_rate(self, sinr_db: Any) -> Array:
        """Linear in dB between the table's points, 1 below them, and the last one's above."""
        rates = self.bler or _BLER[self.num_subchannels]
        return np.interp(sinr_db, self.bler_sinr_db or _BLER_SINR_DB, rates, left=1)

    def loss_db(self, distance_m: Array, los: bool) -> Array:
        """The path loss in force."""
        distance_m = np.maximum(distance_m, LEAST_DISTANCE_M)
        if self.path_loss is None:
            return sidelink_loss_db(distance_m, los)
        flags = (np.full(len(distance_m), flag) for flag in (los, False))
        return own_loss_db(self.path_loss, Links(distance_m, *flags))


@dataclass(frozen=True, kw_only=True)
class Sidelink(SidelinkRadio, RoadSettings, WorldSettings):
    """A frozen, checked description of the sidelink. docs/sidelink.md explains each field."""

    path_fields = ("trace", "trace_buildings")
    shape_fields = ("num_agents", "rate_hz", "num_subchannels", "num_actions")

    vehicles_per_km: float = setting(200.0, 0.4, 2000)  # of street, all lanes together
    traffic: Any = part("ring", "crossroad", "grid", "highway", methods=OWN_TRAFFIC_METHODS)
    street_length_m: float = setting(2500.0, 50, 200_000)
    lane_width_m: float = setting(4.0, 1, 10)
    speed_kmh: float = setting(70.0, 0, 500)
    max_cycles: int = setting(_DEFAULT_CYCLES, 1, MAX_CYCLES)
    warmup_s: float = setting(3.0, 0, 1e6)  # after a drop, which metrics leave out
    prr_range_m: float = setting(300.0, 1, 500)
    reward: Literal["local", "team", "difference"] = "local"

    def __post_init__(self) -> None:
        is_default = isinstance(self.max_cycles, _Default)
        super().__post_init__()
        object.__setattr__(self, "_has_default_length", is_default)
        if is_default and self.world == "fresh" and self.max_cycles <= self.warmup_steps:
            object.__setattr__(self, "max_cycles", self.warmup_steps + _MEASURED_S * self.rate_hz)
        if self.trace_buildings is not None:
            raise ValueError(
                "the sidelink tells a trace's streets apart by headings, and takes no "
                "trace_buildings"
            )
        if not self.has_streets:
            return
        if self.traffic == "ring" and self.street_length_m < LEAST_RING_M:
            raise ValueError(f"street_length_m of a ring must be at least {LEAST_RING_M}")
        if not 2 <= round(self.mean_vehicles) <= MAX_VEHICLES:
            raise ValueError(
                f"vehicles_per_km and street_length_m give {self.mean_vehicles:,.0f} vehicles, and "
                f"the sidelink takes 2 to {MAX_VEHICLES:,}"
            )
        self.check_streets(self.mean_vehicles, self.period_ms, "lower vehicles_per_km")

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed. A default `max_cycles` stays one."""
        if vars(self).get("_has_default_length"):
            changes.setdefault("max_cycles", _DEFAULT_CYCLES)
        return super().replace(**changes)

    @property
    def mean_vehicles(self) -> float:
        """Expected number on the built-in roads."""
        streets = self.num_lanes / (2 * self.lanes_per_direction)
        return self.vehicles_per_km * streets * self.street_length_m / 1000

    @property
    def has_own_clear(self) -> bool:
        """Whether a user's traffic says which links are blocked."""
        return hasattr(self.traffic, "clear")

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
    def num_actions(self) -> int:
        """(M + 1) x 2 x the powers."""
        return (self.num_resources + 1) * 2 * len(self.powers_dbm)

    @property
    def observation_size(self) -> int:
        """3 M + 4."""
        return 3 * self.num_resources + 4

    @property
    def rewards_are_shares(self) -> bool:
        return False

    @property
    def warmup_steps(self) -> int:
        """Periods that metrics leave out."""
        return round(self.warmup_s * self.rate_hz)

    def space_layout(self) -> SpaceLayout:
        return space_layout(self)

    def pictured_steps(self, animated: bool) -> int:
        return 3 * self.rate_hz

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self.world == "fresh" and self.max_cycles <= self.warmup_steps:
            yield (
                f"there is nothing to measure: max_cycles={self.max_cycles} ends within the "
                f"warm-up of {self.warmup_steps} periods"
            )
        yield from self.trace_concerns("prr_range_m", uses_mast=False)
        if not (isinstance(self.traffic, str) or self.has_own_clear):
            yield (
                "every link counts as in sight, as your own traffic has no method "
                "clear(from_m, to_m) to say which are blocked"
            )
        reach_m = self.interference_range_m
        covers_ring = (
            self.has_streets and self.traffic == "ring" and 2 * reach_m >= self.street_length_m
        )
        farthest_dbm = self.powers_dbm[-1] - self.loss_db(np.array([reach_m]), los=True)[0]
        if farthest_dbm > self.packet_noise_dbm and not covers_ring:
            yield f"packets are still above the noise at interference_range_m={reach_m:g}: raise it"

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from self.unused_road_settings("vehicles_per_km")
        if self.power_levels_dbm is not None:
            yield ("power_dbm",), "power_levels_dbm gives the powers"
