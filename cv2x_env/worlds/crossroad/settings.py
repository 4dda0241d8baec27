"""The crossroad's settings, one class for each concern. `Scenario` joins them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.settings import Settings, part, setting
from ...radio.own import PathLoss

# From a generator and some pairs' indices: for each, the whole ms to its next message.
Arrivals = Callable[[np.random.Generator, Array], ArrayLike]


@dataclass(frozen=True, kw_only=True)
class PairSettings(Settings):
    """Who talks to whom."""

    num_pairs: int = setting(10, 1, 1000)
    """K, the V2V pairs. Each is an agent."""
    num_ivues: int = setting(5, 0, 275)
    """M, the vehicles that send to the base station. I-VUE m holds RB m."""
    inactive_pairs: tuple[int, ...] = setting((), 0, 999)
    """The pairs that start switched off."""
    vehicle_spacing_m: float = setting(25.0, 0.5, 10_000)
    """The mean gap between vehicles in a lane."""
    receiver: Literal["farthest", "nearest", "random"] = "farthest"
    """Which free vehicle in range a transmitter sends to: `"farthest"`, `"nearest"` or `"random"`.
    """
    pair_range_m: float = setting(150.0, 1, 10_000)
    """Within this distance a receiver is chosen, and kept."""
    neighbour_range_m: float = setting(150.0, 0, 100_000)
    """Pairs whose transmitters are this near count as neighbours, in the observation and in the
    graph.
    """
    update_period_ms: int = setting(100, 1, 10_000)
    """The time between updates of positions, blockage and shadowing."""
    steady: bool = False
    """Whether new traffic first runs for some minutes, so that no moment of an episode is easier
    than another. Unless you give it, it is on where `world` is `"persistent"`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(pair >= self.num_pairs for pair in self.inactive_pairs):
            raise ValueError(f"inactive_pairs must all be below num_pairs ({self.num_pairs})")

    @property
    def num_senders(self) -> int:
        """T = K + M, the pairs' transmitters and the I-VUEs."""
        return self.num_pairs + self.num_ivues

    @property
    def num_roles(self) -> int:
        """Vehicles that the transmitters, receivers and I-VUEs take."""
        return 2 * self.num_pairs + self.num_ivues


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Settings):
    """Resource blocks and powers."""

    num_rbs: int = setting(10, 1, 275)
    """F, the resource blocks. It must be at least `num_ivues`."""
    carrier_ghz: float = setting(2.0, 0.1, 100)
    """The carrier frequency."""
    rb_bandwidth_hz: float = setting(180e3, 1e3, 1e9)
    """Of one RB."""
    noise_dbm: float = setting(-114.0, -180, 0)
    """The noise on one RB."""
    max_power_dbm: float = setting(23.0, -50, 60)
    """The highest power of a pair."""
    ivue_power_dbm: float = setting(23.0, -50, 60)
    """The power of every I-VUE."""
    num_power_levels: int = setting(4, 2, 64)
    """Np, the powers that a pair chooses among, silence included. They are evenly spaced in mW."""
    power_levels_dbm: tuple[float, ...] | None = setting(None, -100, 60)
    """Levels 1 to Np - 1, rising, in place of those even steps."""
    continuous_power: bool = False
    """Whether an action is three real numbers, for the RB, the mode and the power."""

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
    def powers_dbm(self) -> tuple[float, ...]:
        """The levels above silence."""
        return tuple(round(10 * math.log10(mw), 2) for mw in self.power_levels_mw[1:])

    @property
    def ivue_power_mw(self) -> float:
        """Transmit power of an I-VUE."""
        return 10 ** (self.ivue_power_dbm / 10)

    @property
    def noise_mw(self) -> float:
        """Noise power on one RB."""
        return 10 ** (self.noise_dbm / 10)

    @property
    def power_levels_over_noise(self) -> Array:
        """Transmit power of each level, in units of the noise."""
        return np.array(self.power_levels_mw) / self.noise_mw

    @property
    def bits_per_unit_rate(self) -> float:
        """Bits that one 1 ms subframe carries at 1 bit/s/Hz."""
        return self.rb_bandwidth_hz / 1000


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Path loss, blockage, shadowing and fading."""

    channel: Literal["paper", "3gpp-urban", "3gpp-highway"] = "paper"
    """The laws of path loss: the paper's, or 3GPP's `"3gpp-urban"` or `"3gpp-highway"`, which
    ignore the settings that start with `v2v_` or `v2i_`, but for `v2i_los`.
    """
    path_loss: PathLoss | None = part(None)
    """Your own function from `Links` to dB, in place of the built-in laws."""
    fast_fading: bool = True
    """Whether gains change in every subframe, by fading."""
    v2i_los: Literal["street", "umi"] = "street"
    """`"street"`: the base station is always in sight. `"umi"`: with TR 38.901's probability."""
    base_station_height_m: float = setting(10.0, 0, 500)
    """Of its antenna."""
    vehicle_height_m: float = setting(1.5, 0, 500)
    """Of a vehicle's antenna."""
    min_distance_m: float = setting(3.0, 1, 1000)
    """A shorter link loses as much as one of this length."""
    los_decorrelation_m: float = setting(10.0, 0.01, 10_000)
    """Over this distance travelled, the shadowing of a link in sight forgets its past. Unless you
    give it, it is 25 m with `channel="3gpp-highway"`.
    """
    nlos_decorrelation_m: float = setting(13.0, 0.01, 10_000)
    """That distance for a link out of sight. It too is 25 m with `channel="3gpp-highway"`."""
    truck_share: float = setting(0.0, 0, 1)
    """In 3GPP's channels, the share of trucks among the vehicles that block a link."""

    # The paper's channel: its Table I
    v2v_los_probability_scale: float = setting(1.05, 0, 100)
    """Two vehicles in one street are in sight with a probability of this times exp(-decay x
    distance), at most 1.
    """
    v2v_los_probability_decay_per_m: float = setting(0.0114, 0, 10)
    """That decay."""
    v2v_los_loss_at_1m_db: float = setting(44.23, 0, 150)
    """The paper's path loss between vehicles, in sight, at 1 m and 2 GHz."""
    v2v_los_loss_per_decade_db: float = setting(16.7, 0, 60)
    """What ten times the distance adds between vehicles, in sight."""
    v2v_nlos_loss_at_1m_db: float = setting(42.52, 0, 150)
    """The paper's path loss between vehicles, out of sight, at 1 m and 2 GHz."""
    v2v_nlos_loss_per_decade_db: float = setting(30.0, 0, 60)
    """What ten times the distance adds between vehicles, out of sight."""
    v2i_los_loss_at_1m_db: float = setting(38.40, 0, 150)
    """The paper's path loss to the base station, in sight, at 1 m and 2 GHz."""
    v2i_los_loss_per_decade_db: float = setting(21.0, 0, 60)
    """What ten times the distance adds to the base station, in sight."""
    v2i_nlos_loss_at_1m_db: float = setting(38.40, 0, 150)
    """The paper's path loss to the base station, out of sight, at 1 m and 2 GHz."""
    v2i_nlos_loss_per_decade_db: float = setting(31.9, 0, 60)
    """What ten times the distance adds to the base station, out of sight."""
    v2v_los_shadowing_db: float = setting(3.0, 0, 15)
    """The standard deviation of the shadowing between vehicles, in sight."""
    v2v_nlos_shadowing_db: float = setting(4.0, 0, 15)
    """The standard deviation of the shadowing between vehicles, out of sight."""
    v2i_los_shadowing_db: float = setting(4.0, 0, 15)
    """The standard deviation of the shadowing to the base station, in sight."""
    v2i_nlos_shadowing_db: float = setting(8.2, 0, 15)
    """The standard deviation of the shadowing to the base station, out of sight."""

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
    """Safety messages, and what each link must achieve."""

    message_bytes: int = setting(800, 1, 1_000_000)
    """The size of a safety message."""
    message_period_ms: int = setting(10, 1, 10_000)
    """The time between a pair's messages."""
    message_probability: float = setting(1.0, 0, 1)
    """That a message which is due really comes."""
    arrivals: str | Arrivals = part("together", "staggered", "random")
    """`"together"`: all pairs share one clock. `"staggered"`: each has a random phase. `"random"`:
    a period, and then an exponential wait. Or your own function. All but the first start at a
    random moment of a long run.
    """
    mean_wait_ms: float | None = setting(None, 0, 100_000)
    """The mean of that wait. By default the period."""
    deadline_ms: int = setting(10, 1, 10_000)
    """The time that a message may take. At most the period."""
    outage_threshold_db: float = setting(3.0, -50, 60)
    """The paper's gamma_o. A subframe with an SINR at or below it spoils its message."""
    outage_probability: float = setting(0.01, 1e-9, 0.999)
    """The paper's p_o, the chance of outage that its reward tolerates."""
    ivue_min_rate_bps_hz: float = setting(3.0, 0, 100)
    """The rate that each I-VUE should keep."""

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
    """The reward."""

    reward: Literal["paper", "local", "score", "fair", "fair-local", "difference"] = "paper"
    """`"paper"`, `"local"`, `"score"`, `"fair"`, `"fair-local"` or `"difference"`. Train on the
    last.
    """
    capacity_weight: float = setting(0.1, 0, 1e6)
    """c1, of the I-VUEs' capacity in the paper's reward."""
    ivue_rate_weight: float = setting(0.9, 0, 1e6)
    """c2, of their least rate."""
    reliability_weight: float = setting(1.0, 0, 1e6)
    """c3, of the pairs' SINR."""
    latency_weight: float = setting(1.0, 0, 1e6)
    """c4, of the pairs' progress."""
    revenue: float = setting(1.0, 0, 1e6)
    """A, what a requirement earns when it is met."""
    margin_unit: Literal["bits", "db", "linear"] = "bits"
    """The unit of the SINR's margin in that reward: `"bits"`, `"db"` or `"linear"`."""
