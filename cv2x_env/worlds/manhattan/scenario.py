"""The settings of the Manhattan grid, and the constants of its radio."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from gymnasium.spaces import Space

from ...core.actions import HybridSpace
from ...core.arrays import Array
from ...core.describing import with_settings_in_help
from ...core.layout import SpaceLayout
from ...core.scenario import MAX_CYCLES, WorldSettings
from ...core.settings import part, setting
from ...radio.own import PathLoss
from .layout import space_layout

POWERS_DBM = (23.0, 15.0, 5.0, -100.0)
V2I_POWER_DBM, NOISE_DBM = 23.0, -114.0
# Antenna gains less the noise figure, which the original takes off every received power.
AT_VEHICLE_DB, AT_BASE_STATION_DB = 3 + 3 - 9.0, 3 + 8 - 5.0
BITS_PER_MBPS = 1000  # in one subframe
POWER_SPAN_DB = 40.0  # of the continuous power


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Manhattan(WorldSettings):
    """The settings of `CV2X-Manhattan-v0`. The defaults are the original's.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is.

    Examples:
        >>> cv2x_env.Manhattan(num_vehicles=8, num_neighbours=2).num_agents
        16
    """

    shape_fields = ("num_vehicles", "num_neighbours")
    forgets_actions = True
    reward_fields = ("reward", "v2i_weight")
    later_fields = ("reward", "payloads_per_move", "neighbour_range_m", "continuous_power")
    observation_bounds = (-6.0, 6.0)  # no value comes near them

    num_vehicles: int = setting(4, 4, 100)
    """N, a multiple of 4. There are as many RBs, of 1 MHz each."""
    num_neighbours: int = setting(1, 1, 99)
    """The V2V links of each vehicle, to its nearest. Each link is an agent."""
    continuous_power: bool = False
    """Whether an action is two numbers from -1 to 1, for the RB and the power."""
    payload_bytes: int = setting(2120, 1, 1_000_000)
    """What each link must deliver."""
    deadline_ms: int = setting(100, 1, 10_000)
    """The time for a payload. New payloads come at each deadline."""
    payloads_per_move: int = setting(1, 1, 10**9)
    """The vehicles move, and the shadowing changes, after this many payloads. The original trains
    with 100, in a `"persistent"` world.
    """
    neighbour_range_m: float = setting(300.0, 0, 100_000)
    """Links whose senders are this near are joined in the graph."""
    max_cycles: int = setting(100, 1, MAX_CYCLES)
    corrected: bool = False
    """Whether to mend the original's quirks."""
    path_loss: PathLoss | None = part(None)
    """Your own function from `Links` to dB, in place of the built-in laws."""
    v2i_weight: float = setting(0.0, 0, 1)
    """w, the weight of the uplinks' rate in the team reward."""
    reward: Literal["team", "difference"] = "team"
    """`"team"`, the original's; or `"difference"`, to train on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_vehicles % 4:
            raise ValueError(f"num_vehicles must be a multiple of 4, not {self.num_vehicles}")
        if self.num_neighbours >= self.num_vehicles:
            raise ValueError(f"num_neighbours must be below num_vehicles ({self.num_vehicles})")

    @property
    def num_agents(self) -> int:
        """The V2V links. Link l is sent by vehicle l // num_neighbours."""
        return self.num_vehicles * self.num_neighbours

    @property
    def num_actions(self) -> int:
        """4 N: the RB is the action mod N, and the power's index the action div N."""
        return len(POWERS_DBM) * self.num_vehicles

    @property
    def observation_size(self) -> int:
        """N^2 + 3 N + 3, for N vehicles."""
        return self.num_vehicles * (self.num_vehicles + 3) + 3

    @property
    def rewards_are_shares(self) -> bool:
        return False

    @property
    def cycle_steps(self) -> int:
        return self.deadline_ms

    @property
    def base_station_m(self) -> tuple[float, float]:
        """The original's stands at the map's corner."""
        return (187.5, 324.75) if self.corrected else (375.0, 649.5)

    def action_space(self) -> Space:
        """An index; or with `continuous_power` the RB and the power, each from -1 to 1."""
        return (
            HybridSpace((self.num_vehicles,)) if self.continuous_power else super().action_space()
        )

    def power_mw(self, power: Array) -> Array:
        """Of the continuous action's last number: -1 is silence, and the rest is linear in dBm."""
        dbm = POWERS_DBM[0] + (power - 1) * (POWER_SPAN_DB / 2)
        return np.where(power > -1, 10 ** (dbm / 10), 0).astype(np.float32)

    def space_layout(self) -> SpaceLayout:
        return space_layout(self)

    def pictured_steps(self, animated: bool) -> int:
        return min(self.deadline_ms, 30 if animated else 5)

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        if self.reward != "team":
            yield ("v2i_weight",), 'reward is not "team"'

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self.world == "fresh" and self.max_cycles < self.deadline_ms:
            yield (
                f"there is nothing to measure: no payload falls due within max_cycles="
                f"{self.max_cycles}, as deadline_ms={self.deadline_ms}"
            )
