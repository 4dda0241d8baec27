"""Every setting of the Manhattan grid."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gymnasium.spaces import Box, Discrete

from ...core.actions import HybridSpace
from ...core.describing import with_settings_in_help
from ...core.layout import SpaceLayout
from ...core.scenario import MAX_CYCLES, WorldSettings
from ...core.settings import setting
from ...radio.fading import CsiSettings
from ...radio.rates import RateSettings
from ...urban.streets import BlockSettings
from .layout import space_layout
from .settings import SILENT_DBM, LinkSettings, PayloadSettings, RadioSettings


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Manhattan(
    RateSettings,
    CsiSettings,
    RadioSettings,
    BlockSettings,
    PayloadSettings,
    LinkSettings,
    WorldSettings,
):
    """The settings of `CV2X-Manhattan-v1`. The defaults are the original's, with corrected physics.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is.

    Examples:
        >>> cv2x_env.Manhattan(num_vehicles=8, num_neighbours=2).num_agents
        16
    """

    shape_fields = (
        *("num_vehicles", "num_neighbours", "num_rbs"),
        *("observation", "power_levels_dbm", "continuous_power"),
    )
    reward_fields = ("reward", "v2i_weight")
    later_fields = (
        *("reward", "payloads_per_move", "neighbour_range_m", "observation", "receiver_share"),
        *("num_rbs", "num_ivues", "rb_bandwidth_hz", "noise_dbm", "power_levels_dbm"),
        *("continuous_power", "ivue_power_dbm", "ivue_fading", "arrivals", "mean_wait_ms"),
        "self_loss_db",
        *("map_scale", "base_station_position", "speed_kmh", "min_speed_m_s", "max_speed_m_s"),
        *(field.name for kind in (CsiSettings, RateSettings) for field in dataclasses.fields(kind)),
    )
    observation_bounds = (-6.0, 6.0)  # no value comes near them

    max_cycles: int = setting(100, 1, MAX_CYCLES)
    observation: Literal["full", "per-rb"] = "full"
    """`"full"`, the original's, has each vehicle's fading on each RB. `"per-rb"` is Ye's: four
    numbers for each RB, whatever N is.
    """
    v2i_weight: float = setting(0.0, 0, 1)
    """w, the weight of the uplinks' rate in the team reward."""
    reward: Literal["team", "difference"] = "team"
    """`"team"`, the original's; or `"difference"`, to train on."""

    @property
    def num_agents(self) -> int:
        """The V2V links. Link l is sent by vehicle l // num_neighbours."""
        return self.num_vehicles * self.num_neighbours

    @property
    def num_actions(self) -> int:
        """F times the powers: the RB is the action mod F, and the level the action div F."""
        return len(self.powers_dbm) * self.rb_count

    @property
    def observation_size(self) -> int:
        """(N + 2) F + N + 3; or 4 F + 2 with `observation="per-rb"`."""
        if self.observation == "per-rb":
            return 4 * self.rb_count + 2
        return (self.num_vehicles + 2) * self.rb_count + self.num_vehicles + 3

    @property
    def rewards_are_shares(self) -> bool:
        return False

    @property
    def cycle_steps(self) -> int:
        return self.deadline_ms

    @property
    def forgets_actions(self) -> bool:  # type: ignore[override]
        """Payloads that overlap, and late reports, carry an action's effect past a deadline."""
        return self.arrivals == "together" and self.csi_delay_ms <= 1

    def action_space(self) -> Discrete | Box:
        """An index; or with `continuous_power` the RB and the power, each from -1 to 1."""
        return HybridSpace((self.rb_count,)) if self.continuous_power else super().action_space()

    def space_layout(self) -> SpaceLayout:
        return space_layout(self)

    def can_play(self, baseline: str) -> bool:
        return baseline != "no-v2v" or self.continuous_power or SILENT_DBM in self.powers_dbm

    def pictured_steps(self, animated: bool) -> int:
        if self.arrivals == "random":  # let some payloads come
            return self.deadline_ms // 2 + 1
        return min(self.deadline_ms, 30 if animated else 5)

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from self.unused_block_settings()
        yield from self.unused_rate_settings()
        if self.reward != "team":
            yield ("v2i_weight",), 'reward is not "team"'
        if self.arrivals != "random":
            yield ("mean_wait_ms",), 'arrivals is not "random"'
        if not self.ivue_count:
            yield ("ivue_power_dbm", "ivue_fading"), "there are no uplinks"
        stands_still = self.world == "fresh" and (
            self.max_cycles <= self.deadline_ms * self.payloads_per_move
        )
        if stands_still and self.fading_correlation == "none":
            reason = 'nothing moves within an episode, and fading_correlation is "none"'
            yield ("speed_kmh",), reason

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        yield from self.csi_concerns()
        if self.world == "fresh" and self.max_cycles < self.deadline_ms:
            yield (
                f"there is nothing to measure: no payload falls due within max_cycles="
                f"{self.max_cycles}, as deadline_ms={self.deadline_ms}"
            )
        elif (
            self.world == "fresh"
            and self.arrivals == "random"
            and self.max_cycles < 2 * self.deadline_ms
        ):
            yield (
                f"for many links no payload falls due within max_cycles={self.max_cycles}, "
                "as their arrivals are not together: make it a few times deadline_ms"
            )


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class ManhattanV0(Manhattan):
    """The settings of `CV2X-Manhattan-v0`, which reproduces the original code with its faults."""

    corrected: bool = False
