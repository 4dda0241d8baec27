"""Every setting of the simulated world. Defaults are the paper's Table I and section V."""

import json
import math
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from .files import PathLike, read_text, write_atomically
from .settings import Settings, SettingTypeError, setting

FORMAT_VERSION = 1
MAX_CYCLES = 10**12
_MAX_FILE_BYTES = 1 << 20
_MAX_VEHICLES = 100_000
_PATH_FIELDS = ("trace", "trace_buildings")


@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """A frozen, validated description of the world. docs/scenario.md explains each field."""

    num_pairs: int = setting(10, 1, 1000)
    num_ivues: int = setting(5, 1, 275)
    num_rbs: int = setting(10, 1, 275)
    inactive_pairs: tuple[int, ...] = setting((), 0, 999)
    world: Literal["fresh", "persistent"] = "fresh"
    max_cycles: int = setting(10, 1, MAX_CYCLES)

    # Roads
    street_length_m: float = setting(1000.0, 50, 20_000)
    lanes_per_direction: int = setting(2, 1, 10)
    lane_width_m: float = setting(3.5, 1, 10)
    vehicle_spacing_m: float = setting(25.0, 0.5, 10_000)
    speed_kmh: float = setting(36.0, 0, 500)
    left_turn_probability: float = setting(0.25, 0, 1)
    right_turn_probability: float = setting(0.25, 0, 1)
    pair_range_m: float = setting(150.0, 1, 10_000)
    neighbour_range_m: float = setting(150.0, 0, 100_000)
    update_period_ms: int = setting(100, 1, 10_000)

    # SUMO traffic in place of the crossroad
    trace: str | None = None
    trace_buildings: str | None = None
    trace_coordinates: Literal["auto", "metres", "degrees"] = "auto"
    trace_start_s: float | None = setting(None, -1e12, 1e12)
    trace_end_s: float | None = setting(None, -1e12, 1e12)
    base_station_position: tuple[float, ...] | None = setting(None, -1e9, 1e9)  # the trace's x, y
    street_half_width_m: float = setting(15.0, 0, 1000)

    # Radio
    carrier_ghz: float = setting(2.0, 0.1, 100)
    rb_bandwidth_hz: float = setting(180e3, 1e3, 1e9)
    noise_dbm: float = setting(-114.0, -180, 0)
    max_power_dbm: float = setting(23.0, -50, 60)
    ivue_power_dbm: float = setting(23.0, -50, 60)
    num_power_levels: int = setting(4, 2, 64)
    power_levels_dbm: tuple[float, ...] | None = setting(None, -100, 60)

    # Channel
    fast_fading: bool = True
    v2i_los: Literal["street", "umi"] = "street"
    base_station_height_m: float = setting(10.0, 0, 500)
    vehicle_height_m: float = setting(1.5, 0, 500)
    min_distance_m: float = setting(3.0, 1, 1000)
    v2v_los_probability_scale: float = setting(1.05, 0, 100)
    v2v_los_probability_decay_per_m: float = setting(0.0114, 0, 10)
    v2v_los_loss_at_1m_db: float = setting(44.23, 0, 150)
    v2v_los_loss_per_decade_db: float = setting(16.7, 0, 60)
    v2v_nlos_loss_at_1m_db: float = setting(42.52, 0, 150)
    v2v_nlos_loss_per_decade_db: float = setting(30.0, 0, 60)
    v2i_los_loss_at_1m_db: float = setting(38.40, 0, 150)
    v2i_los_loss_per_decade_db: float = setting(21.0, 0, 60)
    v2i_nlos_loss_at_1m_db: float = setting(38.40, 0, 150)
    v2i_nlos_loss_per_decade_db: float = setting(31.9, 0, 60)
    v2v_los_shadowing_db: float = setting(3.0, 0, 15)
    v2v_nlos_shadowing_db: float = setting(4.0, 0, 15)
    v2i_los_shadowing_db: float = setting(4.0, 0, 15)
    v2i_nlos_shadowing_db: float = setting(8.2, 0, 15)
    los_decorrelation_m: float = setting(10.0, 0.01, 10_000)
    nlos_decorrelation_m: float = setting(13.0, 0.01, 10_000)

    # Messages and requirements
    message_bytes: int = setting(800, 1, 1_000_000)
    message_period_ms: int = setting(10, 1, 10_000)
    message_probability: float = setting(1.0, 0, 1)
    deadline_ms: int = setting(10, 1, 10_000)
    outage_threshold_db: float = setting(3.0, -50, 60)
    outage_probability: float = setting(0.01, 1e-9, 0.999)
    ivue_min_rate_bps_hz: float = setting(3.0, 0, 100)

    # Reward: c1 to c4 and A of the paper's reward equation
    reward: Literal["paper", "local", "score"] = "paper"
    capacity_weight: float = setting(0.1, 0, 1e6)
    ivue_rate_weight: float = setting(0.9, 0, 1e6)
    reliability_weight: float = setting(1.0, 0, 1e6)
    latency_weight: float = setting(1.0, 0, 1e6)
    revenue: float = setting(1.0, 0, 1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        for smaller, larger in (("num_ivues", "num_rbs"), ("deadline_ms", "message_period_ms")):
            if getattr(self, smaller) > getattr(self, larger):
                raise ValueError(
                    f"{smaller} ({getattr(self, smaller)}) must not exceed "
                    f"{larger} ({getattr(self, larger)})"
                )
        if any(pair >= self.num_pairs for pair in self.inactive_pairs):
            raise ValueError(f"inactive_pairs must all be below num_pairs ({self.num_pairs})")
        self._check_power_levels()
        if self.trace is None:
            self._check_crossroad()
        elif self.base_station_position is not None and len(self.base_station_position) != 2:
            raise ValueError("base_station_position must be two numbers, x and y")

    def _check_power_levels(self) -> None:
        levels = self.power_levels_dbm
        if levels is None:
            return
        if not levels or list(levels) != sorted(set(levels)) or levels[-1] > self.max_power_dbm:
            raise ValueError(
                f"power_levels_dbm must rise and end at or below max_power_dbm "
                f"({self.max_power_dbm}), not {list(levels)}"
            )
        if self.num_power_levels != len(levels) + 1:
            raise ValueError(
                f"power_levels_dbm lists {len(levels)} levels and level 0 is always silence: "
                f"set num_power_levels={len(levels) + 1}"
            )

    def _check_crossroad(self) -> None:
        for name in ("trace_buildings", "trace_start_s", "trace_end_s", "base_station_position"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} needs a trace")
        if self.left_turn_probability + self.right_turn_probability > 1:
            raise ValueError("left_turn_probability + right_turn_probability must not exceed 1")
        if self.mean_vehicles < self.num_roles:
            raise ValueError(
                f"too few vehicles: num_pairs={self.num_pairs} and num_ivues={self.num_ivues} need "
                f"{self.num_roles}, and the roads hold {self.mean_vehicles:.0f} on average; "
                "lower vehicle_spacing_m or raise street_length_m"
            )
        if self.mean_vehicles > _MAX_VEHICLES:
            raise ValueError(
                f"the roads would hold more than {_MAX_VEHICLES:,} vehicles; "
                "raise vehicle_spacing_m or lower street_length_m"
            )
        junction_m = 2 * self.lanes_per_direction * self.lane_width_m
        if junction_m + 2 * self.travel_per_update_m >= self.street_length_m:
            raise ValueError(
                "street_length_m is too short for these lanes, speed_kmh and update_period_ms"
            )

    @property
    def num_actions(self) -> int:
        """2 F Np."""
        return 2 * self.num_rbs * self.num_power_levels

    @property
    def observation_size(self) -> int:
        """3 F + 4."""
        return 3 * self.num_rbs + 4

    @property
    def num_roles(self) -> int:
        """Vehicles that the transmitters, receivers and I-VUEs take."""
        return 2 * self.num_pairs + self.num_ivues

    @property
    def mean_vehicles(self) -> float:
        """Expected number of vehicles at the crossroad."""
        return 4 * self.lanes_per_direction * self.street_length_m / self.vehicle_spacing_m

    @property
    def travel_per_update_m(self) -> float:
        """How far a vehicle at the crossroad moves between two large-scale updates."""
        return self.speed_kmh / 3.6 * self.update_period_ms / 1000

    @property
    def power_levels_mw(self) -> tuple[float, ...]:
        """Transmit power of each level. Level 0 is silence."""
        if self.power_levels_dbm is not None:
            return (0.0, *(10 ** (level / 10) for level in self.power_levels_dbm))
        step_mw = 10 ** (self.max_power_dbm / 10) / (self.num_power_levels - 1)
        return tuple(level * step_mw for level in range(self.num_power_levels))

    @property
    def ivue_power_mw(self) -> float:
        """Transmit power of an I-VUE."""
        return 10 ** (self.ivue_power_dbm / 10)

    @property
    def noise_mw(self) -> float:
        """Noise power on one RB."""
        return 10 ** (self.noise_dbm / 10)

    @property
    def outage_threshold(self) -> float:
        """The paper's gamma_o, linear."""
        return 10 ** (self.outage_threshold_db / 10)

    @property
    def effective_threshold(self) -> float:
        """The paper's gamma_eff, linear: the mean SINR at which outage is just tolerable."""
        return self.outage_threshold / -math.log1p(-self.outage_probability)

    @property
    def message_bits(self) -> int:
        """Size of one message."""
        return 8 * self.message_bytes

    @property
    def bits_per_unit_rate(self) -> float:
        """Bits that one 1 ms subframe carries at 1 bit/s/Hz."""
        return self.rb_bandwidth_hz / 1000

    @classmethod
    def load(cls, path: PathLike, **changes: Any) -> Self:
        """Read a TOML file, with some settings changed. Paths in it are relative to the file."""
        text = read_text(path, _MAX_FILE_BYTES)
        try:
            values = tomllib.loads(text)
            version = values.pop("format_version", FORMAT_VERSION)
            if version != FORMAT_VERSION:
                raise ValueError(
                    f"format_version is {version!r}, and this release reads {FORMAT_VERSION}"
                )
            for name in _PATH_FIELDS:
                if isinstance(values.get(name), str):
                    values[name] = Path(path).absolute().parent / values[name]
            return cls(**values | changes)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write every setting as TOML."""
        lines = [f"format_version = {FORMAT_VERSION}"]
        for name, value in self.to_dict().items():
            if value is not None:
                stored = str(Path(value).absolute()) if name in _PATH_FIELDS else value
                # JSON spells finite numbers, booleans, strings and lists as TOML does.
                lines.append(f"{name} = {json.dumps(stored, ensure_ascii=False)}")
        write_atomically(path, "\n".join(lines) + "\n")


ScenarioLike = Scenario | PathLike | None


def resolve_scenario(scenario: ScenarioLike = None, **settings: Any) -> Scenario:
    """Turn a front's `scenario=` argument and keyword settings into one Scenario."""
    if scenario is None:
        return Scenario(**settings)
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario, **settings)
    if not isinstance(scenario, Scenario):
        raise SettingTypeError(f"scenario must be a Scenario or a TOML path, not {scenario!r}")
    return scenario.replace(**settings) if settings else scenario
