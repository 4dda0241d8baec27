"""Every setting of the crossroad. Defaults are the paper's Table I and section V."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete

from ...core.actions import HybridSpace
from ...core.arrays import Array
from ...core.describing import with_settings_in_help
from ...core.layout import Feature, SpaceLayout
from ...core.scenario import MAX_CYCLES, WorldSettings
from ...core.settings import setting
from ...radio.fading import FadingSettings
from ...radio.rates import RateSettings, rate_table, rates_bps_hz
from ...roads.choice import trace_concerns
from ...roads.settings import RoadSettings
from .settings import ChannelSettings, MessageSettings, PairSettings, RadioSettings, RewardSettings

# An observed 0 stands for the lowest power or gain, and 1 for that plus the span.
LEAST_POWER_DBM = np.float32(-130)
LEAST_GAIN_DB = np.float32(-170)
SPAN_DB = np.float32(140)
_PROGRESS_ROUNDING = 1e-5  # This is a share of a message.
_TABLE_ONE = tuple(
    field.name
    for field in dataclasses.fields(ChannelSettings)
    if field.name.startswith(("v2v_", "v2i_los_", "v2i_nlos_"))
)
_FADING = tuple(field.name for field in dataclasses.fields(FadingSettings))
_IVUES = ("ivue_power_dbm", "ivue_min_rate_bps_hz", "capacity_weight", "ivue_rate_weight")
_DECORRELATION = ("los_decorrelation_m", "nlos_decorrelation_m")
_MOTION = ("left_turn_probability", "right_turn_probability", *_DECORRELATION)
_HIGHWAY_DECORRELATION_M = 25.0  # TR 36.885, annex A.1.4
_LONG_RUN_PERIODS = 50


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Scenario(
    RewardSettings,
    MessageSettings,
    RateSettings,
    FadingSettings,
    ChannelSettings,
    RadioSettings,
    RoadSettings,
    PairSettings,
    WorldSettings,
):
    """The settings of `CV2X-Crossroad-v0`. The defaults are the paper's.

    Give any of them as keywords. The object is frozen, so `replace` makes a changed copy. To
    train a network, use `reward="difference"`, and give the environment `interface="shortlist"`.

    Raises:
        ValueError: For an unknown name, a wrong type or a value out of range. It names the setting.

    Examples:
        >>> scenario = cv2x_env.Scenario(num_pairs=20).replace(num_rbs=12)
        >>> scenario.num_agents, scenario.observation_size, scenario.num_actions
        (20, 40, 96)
    """

    path_fields = ("trace", "trace_buildings")
    shape_fields = ("num_pairs", "num_ivues", "num_rbs", "num_power_levels")
    later_fields = (
        *(*RoadSettings.later_fields, *_FADING),
        *(field.name for field in dataclasses.fields(RateSettings)),
    )
    earlier_defaults: ClassVar[dict[str, object]] = {"steady": False}
    forgets_actions = True
    reward_fields = tuple(field.name for field in dataclasses.fields(RewardSettings))

    max_cycles: int = setting(10, 1, MAX_CYCLES)
    """The number of subframes in an episode. The default is rounded up to whole message periods.
    Unless the messages arrive together, the default is 50 periods, because the first period after a
    drop is easier than the rest.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_ivues > self.num_rbs:
            raise ValueError(
                f"num_ivues ({self.num_ivues}) must not exceed num_rbs ({self.num_rbs})"
            )
        if self.has_doppler and not self.has_streets:
            raise ValueError(
                'fading_correlation="doppler" needs the speed_kmh of the built-in roads, and '
                "neither a trace nor your own traffic gives speeds"
            )
        if not self.has_streets:
            return
        if self.mean_vehicles < self.num_roles:
            raise ValueError(
                f"too few vehicles: num_pairs={self.num_pairs} and num_ivues={self.num_ivues} need "
                f"{self.num_roles}, and the roads hold {self.mean_vehicles:.0f} on average; "
                "lower vehicle_spacing_m or raise street_length_m"
            )
        remedy = "raise vehicle_spacing_m or lower street_length_m"
        self.check_streets(self.mean_vehicles, self.update_period_ms, remedy)

    def dependent_defaults(self) -> dict[str, object]:
        least_periods = 1 if self.arrivals == "together" else _LONG_RUN_PERIODS
        periods = max(math.ceil(type(self).max_cycles / self.cycle_steps), least_periods)
        defaults = {"steady": self.world == "persistent", "max_cycles": periods * self.cycle_steps}
        is_highway = self.channel == "3gpp-highway"
        return defaults | {
            name: _HIGHWAY_DECORRELATION_M if is_highway else getattr(type(self), name)
            for name in _DECORRELATION
        }

    @property
    def num_agents(self) -> int:
        """K, the number of pairs."""
        return self.num_pairs

    @property
    def num_actions(self) -> int:
        """2 F Np: each RB in two modes, at each power level."""
        return 2 * self.num_rbs * self.num_power_levels

    @property
    def observation_size(self) -> int:
        """3 F + 4: three values for each RB, and four that describe the pair itself."""
        return 3 * self.num_rbs + 4

    @property
    def rewards_are_shares(self) -> bool:
        return self.reward in ("local", "fair-local")

    @property
    def has_doppler(self) -> bool:
        """Whether the fading is correlated in time."""
        return self.fast_fading and self.fading_correlation == "doppler"

    @property
    def mean_vehicles(self) -> float:
        """Expected number of vehicles on the built-in streets."""
        return self.num_lanes * self.street_length_m / self.vehicle_spacing_m

    @property
    def messages_per_ms(self) -> float:
        """How many messages all pairs together get, on average."""
        return self.num_pairs * self.message_probability / self.mean_gap_ms

    def rate_table(self) -> Array:
        """Tabulate the pairs' rate law for the functions of `radio.rates`."""
        return rate_table(self, self.rb_bandwidth_hz)

    @property
    def outage_rate_bps_hz(self) -> float:
        """A pair's rate in V2V mode at the SINR that spoils its message."""
        return float(rates_bps_hz(self.rate_table(), self.outage_threshold))

    @property
    def cycle_steps(self) -> int:
        return max(self.message_period_ms, self.deadline_ms)

    @property
    def reward_scale(self) -> float:
        if self.reward.startswith("fair"):  # One message is worth 1 / the episode's messages.
            return 3.0 * self.num_pairs * self.max_cycles / self.mean_gap_ms
        if self.reward == "difference":
            return 1.0
        if self.reward == "score":
            return 100.0
        # A silent pair's penalty is about this many times as large as with margin_unit="bits".
        penalty = {"bits": 1, "db": 2.4, "linear": 18}[self.margin_unit]
        return (1.0 if self.reward == "local" else min(10 / self.num_pairs, 1.0)) / penalty

    @property
    def late_agents(self) -> tuple[int, ...]:
        return self.inactive_pairs

    def observation_scale(self) -> tuple[Array, Array]:
        centre = (0.25, 0.45, 0, 0.5, 0.55, 0.5, 0.5)
        scale = (2.5, 2.5, 2.5, 5, 5, 1.25, 1.25)
        counts = (self.num_rbs, self.num_rbs, self.num_rbs, 1, 1, 1, 1)
        return np.repeat(centre, counts), np.repeat(scale, counts)

    def space_layout(self) -> SpaceLayout:
        """A resource is an RB, and its options are the modes and powers, V2V mode first."""
        rbs = self.num_rbs
        rb = np.arange(rbs)
        own = 3 * rbs
        per_db = 1 / float(SPAN_DB)
        noise = (self.noise_dbm - float(LEAST_POWER_DBM)) * per_db
        in_outage = self.outage_rate_bps_hz * self.bits_per_unit_rate / self.message_bits
        if self.rate_law != "shannon":  # Where a law is flat, that exact rate proves no outage.
            in_outage -= _PROGRESS_ROUNDING
        if self.continuous_power:  # The power is no part of the choice.
            actions = np.arange(2 * rbs).reshape(rbs, 2, 1)
        else:
            actions = np.arange(self.num_actions).reshape(rbs, 2, -1)[..., :0:-1]
        return SpaceLayout(
            resource_features=(
                Feature(rb, noise + 15 * per_db, 15 * per_db, crowding=1),
                Feature(rbs + rb, noise + 35 * per_db, 25 * per_db, crowding=0.2),
                Feature(2 * rbs + rb, 0, 1 / self.num_pairs),
            ),
            own_features=(
                Feature(own, 0.53, 0.12),
                Feature(own + 1, 0.57, 0.1),
                Feature(own + 2, 0.5, 0.4),
                Feature(own + 3, 0.55, 0.3),
            ),
            actions=actions.reshape(rbs, -1),
            shared_resources=range(self.num_ivues),
            period_steps=self.cycle_steps,
            load_feature=2,
            time_left_feature=3,
            outage_progress=np.repeat([in_outage, in_outage / 2], actions.shape[2]).tolist(),
            known_info=("sinr", "rate", "active", "invalid_action", "delivered", "satisfied"),
            shortlist_size=2,
            silent_power=0.0,
            recency=0.2 if self.is_periodic else 0.85,
        )

    def pictured_steps(self, animated: bool) -> int:
        if self.arrivals != "together":  # Give the pairs time to find their turns.
            return (3 if animated else 20) * self.cycle_steps
        return self.deadline_ms if animated else max(self.deadline_ms * 4 // 5, 1)

    def action_space(self) -> Discrete | Box:
        """Return a space of indices, or with `continuous_power` of an RB, a mode and a power.

        Each of those three numbers runs from -1 to 1.
        """
        return HybridSpace((self.num_rbs, 2)) if self.continuous_power else super().action_space()

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        nothing = "there is nothing to measure"
        least = self.deadline_ms + (self.arrivals != "together") * (self.message_period_ms - 1)
        if self.world == "fresh" and self.max_cycles < least:
            yield (
                f"{nothing}: for every pair's message to fall due with deadline_ms="
                f"{self.deadline_ms}, max_cycles must be at least {least}"
            )
        yield from trace_concerns(self, "pair_range_m", uses_base_station=True)
        if self.message_probability == 0:
            yield f"{nothing}: message_probability is 0"

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from self.unused_road_settings("vehicle_spacing_m")
        brief = f"with max_cycles={self.max_cycles}, the episode ends before"
        if self.world == "fresh" and self.max_cycles < self.update_period_ms and not self.steady:
            motion = _MOTION if self.has_doppler else ("speed_kmh", *_MOTION)
            yield motion, f"{brief} anything moves, at update_period_ms={self.update_period_ms}"
        yield from self.unused_rate_settings()
        if self.reward not in ("paper", "local"):
            weights = tuple(name for name in self.reward_fields if name != "reward")
            yield weights, f'only the rewards "paper" and "local" read it, and not "{self.reward}"'
        if not self.fast_fading:
            yield _FADING, "fast_fading is off"
        if not self.num_ivues:
            yield _IVUES, "there are no I-VUEs"
        if not isinstance(self.arrivals, str):
            yield ("message_period_ms",), "your own arrivals set the gaps"
        if self.arrivals != "random":
            yield ("mean_wait_ms",), 'arrivals is not "random"'
        if self.continuous_power:
            yield ("num_power_levels", "power_levels_dbm"), "the power is continuous"
        elif self.power_levels_dbm and self.power_levels_dbm[-1] < self.max_power_dbm:
            yield ("max_power_dbm",), "power_levels_dbm gives the powers"
        if self.channel != "paper":
            yield _TABLE_ONE, f'channel="{self.channel}" has its own laws'
            return
        yield ("truck_share",), "only the 3GPP channels tell blockers apart"
        if self.path_loss is not None:
            laws = tuple(name for name in _TABLE_ONE if "_loss_" in name)
            carrier = ("carrier_ghz",) * (self.fading_correlation == "none")
            yield (*laws, *carrier), "your own path_loss gives the loss"
        if self.v2i_los == "street" and self.has_streets and self.traffic != "grid":
            blocked = tuple(name for name in _TABLE_ONE if name.startswith("v2i_nlos"))
            yield blocked, 'no link to the base station is blocked unless v2i_los="umi"'
