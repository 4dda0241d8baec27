"""The crossroad's settings, one class for each concern. `Scenario` joins them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from ...core.settings import Settings, part, setting


@dataclass(frozen=True, kw_only=True)
class PairSettings(Settings):
    """Who talks to whom."""

    num_pairs: int = setting(10, 1, 1000)
    num_ivues: int = setting(5, 1, 275)
    inactive_pairs: tuple[int, ...] = setting((), 0, 999)
    vehicle_spacing_m: float = setting(25.0, 0.5, 10_000)
    receiver: Literal["farthest", "nearest", "random"] = "farthest"
    pair_range_m: float = setting(150.0, 1, 10_000)
    neighbour_range_m: float = setting(150.0, 0, 100_000)
    update_period_ms: int = setting(100, 1, 10_000)
    steady: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(pair >= self.num_pairs for pair in self.inactive_pairs):
            raise ValueError(f"inactive_pairs must all be below num_pairs ({self.num_pairs})")

    @property
    def num_roles(self) -> int:
        """Vehicles that the transmitters, receivers and I-VUEs take."""
        return 2 * self.num_pairs + self.num_ivues


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Settings):
    """Resource blocks and powers."""

    num_rbs: int = setting(10, 1, 275)
    carrier_ghz: float = setting(2.0, 0.1, 100)
    rb_bandwidth_hz: float = setting(180e3, 1e3, 1e9)
    noise_dbm: float = setting(-114.0, -180, 0)
    max_power_dbm: float = setting(23.0, -50, 60)
    ivue_power_dbm: float = setting(23.0, -50, 60)
    num_power_levels: int = setting(4, 2, 64)
    power_levels_dbm: tuple[float, ...] | None = setting(None, -100, 60)
    continuous_power: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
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

    @property
    def max_power_mw(self) -> float:
        """The most that a pair may send."""
        return 10 ** (self.max_power_dbm / 10)

    @property
    def power_levels_mw(self) -> tuple[float, ...]:
        """Transmit power of each level. Level 0 is silence."""
        if self.power_levels_dbm is not None:
            return (0.0, *(10 ** (level / 10) for level in self.power_levels_dbm))
        step_mw = self.max_power_mw / (self.num_power_levels - 1)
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
    def bits_per_unit_rate(self) -> float:
        """Bits that one 1 ms subframe carries at 1 bit/s/Hz."""
        return self.rb_bandwidth_hz / 1000


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Path loss, blockage, shadowing and fading."""

    channel: Literal["paper", "3gpp-urban", "3gpp-highway"] = "paper"
    path_loss: Any = part(None)
    fast_fading: bool = True
    v2i_los: Literal["street", "umi"] = "street"
    base_station_height_m: float = setting(10.0, 0, 500)
    vehicle_height_m: float = setting(1.5, 0, 500)
    min_distance_m: float = setting(3.0, 1, 1000)
    los_decorrelation_m: float = setting(10.0, 0.01, 10_000)
    nlos_decorrelation_m: float = setting(13.0, 0.01, 10_000)
    truck_share: float = setting(0.0, 0, 1)  # of the vehicles that block, in the 3GPP channels

    # The paper's channel: its Table I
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channel == "paper":
            return
        if self.path_loss is not None:
            raise ValueError(f'give path_loss or channel="{self.channel}", not both')
        if min(self.base_station_height_m, self.vehicle_height_m) <= 1:
            raise ValueError(
                "TR 38.901's breakpoint needs base_station_height_m and vehicle_height_m above 1"
            )


@dataclass(frozen=True, kw_only=True)
class MessageSettings(Settings):
    """Safety messages, and what is required of each link."""

    message_bytes: int = setting(800, 1, 1_000_000)
    message_period_ms: int = setting(10, 1, 10_000)
    message_probability: float = setting(1.0, 0, 1)
    arrivals: Any = part("together", "staggered", "random")
    mean_wait_ms: float | None = setting(None, 0, 100_000)  # of random arrivals; None: the period
    deadline_ms: int = setting(10, 1, 10_000)
    outage_threshold_db: float = setting(3.0, -50, 60)
    outage_probability: float = setting(0.01, 1e-9, 0.999)
    ivue_min_rate_bps_hz: float = setting(3.0, 0, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.arrivals, str) and self.deadline_ms > self.message_period_ms:
            raise ValueError(
                f"deadline_ms ({self.deadline_ms}) must not exceed "
                f"message_period_ms ({self.message_period_ms})"
            )

    @property
    def is_periodic(self) -> bool:
        """Whether a pair's messages come one period apart."""
        return self.arrivals in ("together", "staggered")

    @property
    def mean_gap_ms(self) -> float:
        """From one arrival of a pair to its next, for the built-in arrivals."""
        wait_ms = self.message_period_ms if self.mean_wait_ms is None else self.mean_wait_ms
        return float(self.message_period_ms + wait_ms * (self.arrivals == "random"))

    @property
    def message_bits(self) -> int:
        """Size of one message."""
        return 8 * self.message_bytes

    @property
    def outage_threshold(self) -> float:
        """The paper's gamma_o, linear."""
        return 10 ** (self.outage_threshold_db / 10)

    @property
    def effective_threshold(self) -> float:
        """The paper's gamma_eff, linear: the mean SINR at which outage is just tolerable."""
        return self.outage_threshold / -math.log1p(-self.outage_probability)


@dataclass(frozen=True, kw_only=True)
class RewardSettings(Settings):
    """The kind of reward, and c1 to c4 and A of the paper's."""

    reward: Literal["paper", "local", "score", "fair", "fair-local", "difference"] = "paper"
    capacity_weight: float = setting(0.1, 0, 1e6)
    ivue_rate_weight: float = setting(0.9, 0, 1e6)
    reliability_weight: float = setting(1.0, 0, 1e6)
    latency_weight: float = setting(1.0, 0, 1e6)
    revenue: float = setting(1.0, 0, 1e6)
    margin_unit: Literal["bits", "db", "linear"] = "bits"  # of the SINR in the reliability term
