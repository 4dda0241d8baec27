"""Every setting of the crossroad. Defaults are the paper's Table I and section V."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box, Discrete

from ...core.actions import HybridSpace
from ...core.arrays import Array
from ...core.describing import with_settings_in_help
from ...core.layout import SpaceLayout
from ...core.scenario import MAX_CYCLES, WorldSettings
from ...core.settings import setting
from ...radio.fading import FadingSettings
from ...radio.rates import RateSettings
from ...roads.choice import trace_concerns
from ...roads.settings import RoadSettings
from .layout import space_layout
from .settings import ChannelSettings, MessageSettings, PairSettings, RadioSettings, RewardSettings

_TABLE_ONE = tuple(
    field.name
    for field in dataclasses.fields(ChannelSettings)
    if field.name.startswith(("v2v_", "v2i_los_", "v2i_nlos_"))
)
_FADING = tuple(field.name for field in dataclasses.fields(FadingSettings))
_IVUES = ("ivue_power_dbm", "ivue_min_rate_bps_hz", "capacity_weight", "ivue_rate_weight")
_MOTION = (
    *("left_turn_probability", "right_turn_probability"),
    *("los_decorrelation_m", "nlos_decorrelation_m"),
)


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
    forgets_actions = True
    reward_fields = tuple(field.name for field in dataclasses.fields(RewardSettings))

    max_cycles: int = setting(10, 1, MAX_CYCLES)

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

    @property
    def num_agents(self) -> int:
        """K, the pairs."""
        return self.num_pairs

    @property
    def num_actions(self) -> int:
        """2 F Np: each RB in two modes, at each power level."""
        return 2 * self.num_rbs * self.num_power_levels

    @property
    def observation_size(self) -> int:
        """3 F + 4: three values for each RB, and four of the pair itself."""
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
    def travel_per_update_m(self) -> float:
        """How far a vehicle on the built-in streets moves between two large-scale updates."""
        return self.speed_kmh / 3.6 * self.update_period_ms / 1000

    @property
    def cycle_steps(self) -> int:
        return max(self.message_period_ms, self.deadline_ms)

    @property
    def reward_scale(self) -> float:
        if self.reward.startswith("fair"):  # one message is worth 1 / the episode's messages
            return 3.0 * self.num_pairs * self.max_cycles / self.mean_gap_ms
        if self.reward == "difference":
            return 1.0
        if self.reward == "score":
            return 100.0
        # A silent pair's penalty is about this many times as large in the other units.
        penalty = {"bits": 1, "db": 2.4, "linear": 18}[self.margin_unit]
        return (1.0 if self.reward == "local" else min(10 / self.num_pairs, 1.0)) / penalty

    @property
    def late_agents(self) -> tuple[int, ...]:
        return self.inactive_pairs

    def observation_scale(self) -> tuple[Array, Array]:
        centre, stretch = (0.25, 0.45, 0, 0.5, 0.55, 0.5, 0.5), (2.5, 2.5, 2.5, 5, 5, 1.25, 1.25)
        counts = (self.num_rbs, self.num_rbs, self.num_rbs, 1, 1, 1, 1)
        return np.repeat(centre, counts), np.repeat(stretch, counts)

    def space_layout(self) -> SpaceLayout:
        return space_layout(self)

    def pictured_steps(self, animated: bool) -> int:
        if self.arrivals != "together":  # let the pairs find their turns
            return (3 if animated else 20) * self.cycle_steps
        return self.deadline_ms if animated else max(self.deadline_ms * 4 // 5, 1)

    def action_space(self) -> Discrete | Box:
        """An index; or with `continuous_power` the RB, mode and power, each from -1 to 1."""
        return HybridSpace((self.num_rbs, 2)) if self.continuous_power else super().action_space()

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        nothing = "there is nothing to measure"
        if self.world == "fresh" and self.max_cycles < self.deadline_ms:
            yield (
                f"{nothing}: no message falls due within max_cycles={self.max_cycles}, "
                f"as deadline_ms={self.deadline_ms}"
            )
        elif (
            self.world == "fresh"
            and self.arrivals != "together"
            and self.max_cycles < self.deadline_ms + self.message_period_ms - 1
        ):
            yield (
                f"for many pairs no message falls due within max_cycles={self.max_cycles}, "
                "as their arrivals are not together"
            )
        yield from trace_concerns(self, "pair_range_m", uses_mast=True)
        if self.message_probability == 0:
            yield f"{nothing}: message_probability is 0"

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from self.unused_road_settings("vehicle_spacing_m")
        brief = f"with max_cycles={self.max_cycles}, the episode ends before"
        if self.world == "fresh" and self.max_cycles < self.update_period_ms and not self.steady:
            motion = _MOTION if self.has_doppler else ("speed_kmh", *_MOTION)
            yield motion, f"{brief} anything moves, at update_period_ms={self.update_period_ms}"
        yield from self.unused_rate_settings()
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
            yield blocked, 'no link to the mast is blocked unless v2i_los="umi"'
