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

# The function gets a generator and an array of pair indices. For each index it returns the whole
# milliseconds from one message of that pair to the next.
Arrivals = Callable[[np.random.Generator, Array], ArrayLike]


@dataclass(frozen=True, kw_only=True)
class PairSettings(Settings):
    """Who talks to whom."""

    num_pairs: int = setting(10, 1, 1000)
    """K, the number of V2V pairs. Each pair is an agent."""
    num_ivues: int = setting(5, 0, 275)
    """M, the number of I-VUEs, which are vehicles that send to the base station. I-VUE m holds RB
    m.
    """
    inactive_pairs: tuple[int, ...] = setting((), 0, 999)
    """The indices of the pairs that start switched off."""
    vehicle_spacing_m: float = setting(25.0, 0.5, 10_000)
    """The mean gap between vehicles in a lane."""
    receiver: Literal["farthest", "nearest", "random"] = "farthest"
    """Which vehicle becomes a transmitter's receiver, among those in range that have no role yet:
    the `"farthest"`, the `"nearest"` or a `"random"` one.
    """
    pair_range_m: float = setting(150.0, 1, 10_000)
    """A receiver is chosen within this distance of its transmitter, and is replaced when it gets
    farther away.
    """
    neighbour_range_m: float = setting(150.0, 0, 100_000)
    """Two pairs count as neighbours, in the observation and in the graph, if their transmitters are
    within this distance.
    """
    update_period_ms: int = setting(100, 1, 10_000)
    """The time between updates of positions, blockage and shadowing."""
    steady: bool = False
    """Whether new traffic first runs for some minutes, so that no moment of an episode is easier
    than another. By default it is true if `world` is `"persistent"`.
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
        """The number of vehicles that the transmitters, receivers and I-VUEs need."""
        return 2 * self.num_pairs + self.num_ivues


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Settings):
    """Resource blocks and powers."""

    num_rbs: int = setting(10, 1, 275)
    """F, the number of resource blocks (RBs). It must be at least `num_ivues`."""
    carrier_ghz: float = setting(2.0, 0.1, 100)
    """The carrier frequency."""
    rb_bandwidth_hz: float = setting(180e3, 1e3, 1e9)
    """The bandwidth of one RB."""
    noise_dbm: float = setting(-114.0, -180, 0)
    """The noise power on one RB."""
    max_power_dbm: float = setting(23.0, -50, 60)
    """The highest transmit power of a pair."""
    ivue_power_dbm: float = setting(23.0, -50, 60)
    """The transmit power of every I-VUE."""
    num_power_levels: int = setting(4, 2, 64)
    """Np, the number of power levels that a pair chooses among. Level 0 is silence, and by default
    the levels are evenly spaced in mW.
    """
    power_levels_dbm: tuple[float, ...] | None = setting(None, -100, 60)
    """The powers of the levels 1 to Np - 1, in rising order. They replace the evenly spaced
    levels.
    """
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
        """The highest transmit power of a pair."""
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
        """The power of each level other than silence."""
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
    """The laws of path loss: `"paper"`, `"3gpp-urban"` or `"3gpp-highway"`. The two 3GPP channels
    ignore the settings that start with `v2v_` or `v2i_`, except `v2i_los`.
    """
    path_loss: PathLoss | None = part(None)
    """Your own function from `Links` to each link's path loss in dB. It replaces the built-in
    laws.
    """
    fast_fading: bool = True
    """Whether gains change in every subframe, by fading."""
    v2i_los: Literal["street", "umi"] = "street"
    """When a vehicle has a line of sight to the base station. With `"street"` it has one unless a
    building is in the way. With `"umi"` it must also pass a draw with TR 38.901's LOS probability.
    """
    base_station_height_m: float = setting(10.0, 0, 500)
    """The height of the base station's antenna."""
    vehicle_height_m: float = setting(1.5, 0, 500)
    """The height of a vehicle's antenna."""
    min_distance_m: float = setting(3.0, 1, 1000)
    """A link that is shorter than this has the path loss of a link of this length."""
    los_decorrelation_m: float = setting(10.0, 0.01, 10_000)
    """The distance travelled over which the correlation of the shadowing falls to 1/e, for a link
    with a line of sight. With `channel="3gpp-highway"` the default is 25 m.
    """
    nlos_decorrelation_m: float = setting(13.0, 0.01, 10_000)
    """The distance travelled over which the correlation of the shadowing falls to 1/e, for a link
    without a line of sight. With `channel="3gpp-highway"` the default is 25 m.
    """
    truck_share: float = setting(0.0, 0, 1)
    """In 3GPP's channels, the share of trucks among the vehicles that block a link."""

    # The paper's channel: its Table I
    v2v_los_probability_scale: float = setting(1.05, 0, 100)
    """The scale in min(1, scale x exp(-decay x distance)), which is the probability that two
    vehicles in one street are in sight of each other.
    """
    v2v_los_probability_decay_per_m: float = setting(0.0114, 0, 10)
    """The decay in min(1, scale x exp(-decay x distance)), which is the probability that two
    vehicles in one street are in sight of each other.
    """
    v2v_los_loss_at_1m_db: float = setting(44.23, 0, 150)
    """The paper's path loss between vehicles, in sight, at 1 m and 2 GHz."""
    v2v_los_loss_per_decade_db: float = setting(16.7, 0, 60)
    """The path loss that ten times the distance adds between vehicles, in sight."""
    v2v_nlos_loss_at_1m_db: float = setting(42.52, 0, 150)
    """The paper's path loss between vehicles, out of sight, at 1 m and 2 GHz."""
    v2v_nlos_loss_per_decade_db: float = setting(30.0, 0, 60)
    """The path loss that ten times the distance adds between vehicles, out of sight."""
    v2i_los_loss_at_1m_db: float = setting(38.40, 0, 150)
    """The paper's path loss to the base station, in sight, at 1 m and 2 GHz."""
    v2i_los_loss_per_decade_db: float = setting(21.0, 0, 60)
    """The path loss that ten times the distance adds to the base station, in sight."""
    v2i_nlos_loss_at_1m_db: float = setting(38.40, 0, 150)
    """The paper's path loss to the base station, out of sight, at 1 m and 2 GHz."""
    v2i_nlos_loss_per_decade_db: float = setting(31.9, 0, 60)
    """The path loss that ten times the distance adds to the base station, out of sight."""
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
    """The probability that a pair gets a message at each of its arrival times."""
    arrivals: str | Arrivals = part("together", "staggered", "random")
    """When messages arrive. With `"together"`, all pairs get them at the same moment of each
    period. With `"staggered"`, each pair has its own random offset. With `"random"`, each gap is
    one period plus an exponential wait. You can also give your own function. Except with
    `"together"`, a drop starts at a random moment of a long run.
    """
    mean_wait_ms: float | None = setting(None, 0, 100_000)
    """The mean of the exponential wait with `arrivals="random"`. By default it equals
    `message_period_ms`.
    """
    deadline_ms: int = setting(10, 1, 10_000)
    """The time within which a message must be delivered. It must not exceed `message_period_ms`."""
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
        """The mean time from one message of a pair to its next, for the built-in arrivals."""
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
    """The reward that the agents get. `"paper"` is the paper's team reward, and `"local"` is each
    pair's share of it. `"score"` and `"fair"` add up to the episode's `score` and `fair_score`, and
    `"fair-local"` is each pair's share of `"fair"`. `"difference"` pays a pair for its own
    messages, less its harm to others, and is the one to train on.
    """
    capacity_weight: float = setting(0.1, 0, 1e6)
    """c1, the weight of the I-VUEs' capacity in the paper's reward."""
    ivue_rate_weight: float = setting(0.9, 0, 1e6)
    """c2, the weight of the I-VUEs' minimum rate in the paper's reward."""
    reliability_weight: float = setting(1.0, 0, 1e6)
    """c3, the weight of the pairs' reliability, measured by their SINR, in the paper's reward."""
    latency_weight: float = setting(1.0, 0, 1e6)
    """c4, the weight of the pairs' latency, measured by their progress, in the paper's reward."""
    revenue: float = setting(1.0, 0, 1e6)
    """A, the amount that the paper's reward pays for each requirement that is met."""
    margin_unit: Literal["bits", "db", "linear"] = "bits"
    """The unit in which the paper's reward measures how far an SINR falls short: `"bits"`, `"db"`
    or `"linear"`.
    """
