"""Every setting of the platoons, and what their observed values and actions mean."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ...core.actions import HybridSpace
from ...core.describing import with_settings_in_help
from ...core.layout import Feature, SpaceLayout
from ...core.settings import setting
from ...urban.channel import SELF_LOSS_DB
from ...urban.settings import MOST_LEVELS, UrbanSettings

REPORT, PLATOON = 0, 1  # These are a leader's two modes.
LEAST_DBM = 1.0
_MOST_LINKS = 20_000_000


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Platoons(UrbanSettings):
    """The settings of `CV2X-Platoon-v1`. The defaults are the original's, with corrected physics.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is. To learn, pass
    `reward="difference"` and `interface="shortlist"`.

    Examples:
        >>> cv2x_env.Platoons(num_platoons=7, platoon_size=8).observation_size
        35
    """

    shape_fields = ("num_platoons", "platoon_size", "num_rbs", "num_actions", "continuous_power")

    num_platoons: int = setting(5, 1, 1000)
    """P, the number of platoons. Each platoon's leader is an agent."""
    platoon_size: int = setting(4, 2, 100)
    """S, the number of vehicles in a platoon, including its leader."""
    gap_m: float = setting(25.0, 1, 500)
    """The distance from one vehicle of a platoon to the next."""
    num_rbs: int = setting(3, 1, 275)
    """F, the number of resource blocks (RBs)."""
    rb_bandwidth_hz: float = setting(180e3, 1e3, 1e9)
    """The bandwidth of one RB."""
    continuous_power: bool = True
    """Whether an action is three numbers from -1 to 1, for the RB, the mode and the power. If not,
    it is an index, which Q-learners need.
    """
    power_levels_dbm: tuple[float, ...] = setting((30.0, 23.0, 15.0, 8.0, 1.0), LEAST_DBM, 60)
    """The powers of the discrete actions. A continuous power runs from 1 dBm to the highest."""
    allow_silence: bool = False
    """Whether a leader may send nothing. It does so by the last action index, or by a continuous
    power of -1.
    """
    payload_bytes: int = setting(4000, 1, 1_000_000)
    """The size of the payload that each leader must deliver to all its followers."""
    report_bits: int = setting(540, 1, 10**7)
    """The size of a leader's report. A report succeeds if the base station gets this many bits in
    one subframe.
    """
    age_cap_ms: int = setting(100, 2, 10**6)
    """The highest value that the age of information can reach."""
    reward: Literal["local", "difference"] = "local"
    """The reward that the agents get. `"local"` is the original's reward for each leader.
    `"difference"` pays a leader for what it sends, less its harm to others, and is the one to train
    on.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = self.power_levels_dbm
        if not 0 < len(set(levels)) == len(levels) <= MOST_LEVELS:
            raise ValueError(
                f"power_levels_dbm needs 1 to {MOST_LEVELS} different powers, not {levels!r:.60}"
            )
        if (length_m := (self.platoon_size - 1) * self.gap_m) > max(self.map_size_m):
            raise ValueError(
                f"platoon_size={self.platoon_size} at gap_m={self.gap_m:g} is {length_m:g} m long, "
                "and no street is: raise map_scale"
            )
        lossless_bps_hz = np.log2(1 + 10 ** ((max(levels) - self.noise_dbm) / 10))
        if self.report_bits > lossless_bps_hz * self.rb_bandwidth_hz / 1000:
            raise ValueError(
                f"no report of report_bits={self.report_bits} fits one subframe of "
                f"rb_bandwidth_hz={self.rb_bandwidth_hz:g}, even with no loss on the way"
            )
        if self.num_platoons**2 * self.platoon_size > _MOST_LINKS:
            raise ValueError(f"num_platoons and platoon_size make over {_MOST_LINKS:,} links")

    @property
    def num_agents(self) -> int:
        """P, the number of leaders."""
        return self.num_platoons

    @property
    def num_actions(self) -> int:
        """The number of discrete actions.

        An action's index is (RB x 2 + mode) x levels + level. Silence, if allowed, comes last.
        """
        levels = 1 if self.continuous_power else len(self.power_levels_dbm)
        return 2 * self.num_rbs * levels + (self.allow_silence and not self.continuous_power)

    @property
    def observation_size(self) -> int:
        """(F + 1) S + 3, for F RBs and platoons of S vehicles."""
        return (self.num_rbs + 1) * self.platoon_size + 3

    def action_space(self) -> Discrete | Box:
        """Return a space of an RB, a mode and a power, each from -1 to 1, or else of indices."""
        return HybridSpace((self.num_rbs, 2)) if self.continuous_power else super().action_space()

    def space_layout(self) -> SpaceLayout:
        """A resource is an RB. Its options are to report and to serve, each at every power."""
        rbs, size = self.num_rbs, self.platoon_size
        fading = [1 + np.arange(rbs), *np.arange(rbs + size, (rbs + 1) * size).reshape(-1, rbs)]
        heard, age, load = (rbs + 1) * size + np.arange(3)
        sending = self.num_actions // (2 * rbs) * 2 * rbs
        return SpaceLayout(
            resource_features=[Feature(x, 0.36, 0.16, crowding=int(x[0] == 1)) for x in fading],
            own_features=[
                Feature(0, 0.87, 0.2),
                *(Feature(rbs + follower, 0.2, 0.2) for follower in range(1, size)),
                Feature(heard, -0.3, 0.3),
                Feature(age, 3 / self.age_cap_ms, 3 / self.age_cap_ms),
                Feature(load, 0.3, 0.35),
            ],
            actions=np.arange(sending).reshape(rbs, -1),
            idle_action=sending % self.num_actions if self.allow_silence else None,
            load_feature=size + 2,
            known_info=("sinr", "rate_mbps", "delivered", "reported", "age_ms", "power_mw", "mode")
            * (self.csi_delay_ms <= 1),
            recency=1.0,
        )

    def constants(self) -> dict[str, ArrayLike]:
        """Return the constants that the kernels read."""
        return self.kernel_constants(Platoons, self.num_platoons * self.platoon_size) | {
            "num_senders": self.num_platoons,
            "followers": self.platoon_size - 1,
            "self_loss_db": SELF_LOSS_DB,
            "levels": len(self.power_levels_dbm),
            "levels_dbm": np.resize(self.power_levels_dbm, MOST_LEVELS),
            "most_dbm": max(self.power_levels_dbm),
            "report_mbps": self.report_bits / 1000,
            "pays_original": self.reward == "local",
        }


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class PlatoonsV0(Platoons):
    """The settings of `CV2X-Platoon-v0`, which reproduces the original code with its faults."""

    corrected: bool = False
