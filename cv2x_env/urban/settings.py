"""The settings that the Manhattan grid and the platoons have in common."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ..core.parts import check_spelling, part_name
from ..core.scenario import MAX_CYCLES, WorldSettings, warn
from ..core.settings import SettingTypeError, part, setting
from ..radio.fading import FadingSettings
from ..radio.own import PathLoss
from ..radio.rates import RateSettings
from .channel import CARRIER_GHZ, SAME_STREET_M
from .link_model import LinkModel, default_controls
from .streets import HEIGHT_M, LANE_WIDTH_M, LANES_M, LEFT, MOVE_MS, WIDTH_M

MOST_LEVELS = 64  # A scenario has at most this many power levels.
MOST_DROPS = 1_000_000
_Segment = list[tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class UrbanSettings(RateSettings, FadingSettings, WorldSettings):
    """The map, its traffic and the channel."""

    observation_bounds = (-6.0, 6.0)
    later_fields: ClassVar[tuple[str, ...]] = (
        *("vehicle_antenna_gain_dbi", "base_station_antenna_gain_dbi", "vehicle_noise_figure_db"),
        *("base_station_noise_figure_db", "v2v_shadowing_db", "v2i_shadowing_db", "fast_fading"),
        *("buildings", "link_model", "drops", "evaluation_drops"),
    )

    max_cycles: int = setting(100, 1, MAX_CYCLES)
    """The number of subframes in an episode. Where 100 would be too few for the payloads, the
    default is one deadline, or four deadlines with random arrivals.
    """
    deadline_ms: int = setting(100, 1, 10_000)
    """The time within which a payload must be delivered."""
    payloads_per_move: int = setting(1, 1, 10**9)
    """The vehicles move, and the shadowing changes, after this many times `deadline_ms`. Each move
    covers the distance that is driven in one deadline. The original papers' code trains with
    `world="persistent"`, and with 100 here on the grid and 20 for the platoons.
    """
    drops: int | None = setting(None, 1, MOST_DROPS)
    """The size of a fixed set of drops that the episodes reuse, with their shadowing. The set is
    the same under every seed. By default every drop is new.
    """
    evaluation_drops: int | None = setting(None, 1, MOST_DROPS)
    """The size of a second fixed set of drops, on which policies are evaluated. By default policies
    are evaluated on `drops`.
    """
    corrected: bool = True
    """Whether the faults of the original code are corrected. If so, the path loss is continuous,
    the base station is in the middle, and two smaller faults are mended. Under the `-v0` ids the
    default is false.
    """
    map_scale: float = setting(1.0, 0.25, 10)
    """The factor by which the map of 375 m by 649 m is scaled. A factor of 2 gives the size in TR
    36.885.
    """
    base_station_position: tuple[float, ...] | None = setting(None, -10_000, 10_000)
    """The base station's x and y, in metres from the map's lower left corner. By default it stands
    in the middle, or in the upper right corner if `corrected` is false.
    """
    speed_kmh: float | None = setting(None, 0, 500)
    """The speed of every vehicle. By default each vehicle draws its own speed, between
    `min_speed_m_s` and `max_speed_m_s`.
    """
    min_speed_m_s: int = setting(10, 0, 140)
    """The lowest speed that a vehicle can draw. Drawn speeds are whole numbers."""
    max_speed_m_s: int = setting(14, 0, 140)
    """The highest speed that a vehicle can draw."""
    neighbour_range_m: float = setting(300.0, 0, 100_000)
    """Two agents are joined in the graph if their senders are within this distance."""
    noise_dbm: float = setting(-114.0, -180, 0)
    """The noise power on one RB. It does not change with the RB's bandwidth."""
    vehicle_antenna_gain_dbi: float = setting(3.0, -30, 40)
    """The gain of a vehicle's antenna. It counts at both ends of a V2V link."""
    base_station_antenna_gain_dbi: float = setting(8.0, -30, 40)
    """The gain of the base station's antenna."""
    vehicle_noise_figure_db: float = setting(9.0, 0, 30)
    """The noise figure of a vehicle's receiver."""
    base_station_noise_figure_db: float = setting(5.0, 0, 30)
    """The noise figure of the base station's receiver."""
    v2v_shadowing_db: float = setting(3.0, 0, 15)
    """The standard deviation of the shadowing between vehicles."""
    v2i_shadowing_db: float = setting(8.0, 0, 15)
    """The standard deviation of the shadowing to the base station."""
    fast_fading: bool = True
    """Whether the gains fade from one subframe and RB to the next."""
    buildings: bool = True
    """Whether buildings block links. If so, two vehicles that are 7 m or more apart in both x and y
    hear each other round a corner. Without buildings all vehicles have a line of sight, as on a
    highway.
    """
    path_loss: PathLoss | None = part(None)
    """Your own function from `Links` to each link's path loss in dB. It replaces the built-in
    laws.
    """
    link_model: LinkModel | None = part(None, methods=("gains", "rates"))
    """Your own `LinkModel`, which changes the gains and the rates in each step."""
    csi_delay_ms: int = setting(0, 0, 1000)
    """The age of the fading that an agent observes. At 0, the agent sees the fading of the coming
    subframe.
    """
    csi_error: float = setting(0.0, 0, 1)
    """The share of the observed fading's power that is estimation noise. You cannot combine it with
    a link model that has fading of its own, or that does more to the gains than multiply them.
    """

    def __post_init__(self) -> None:
        if isinstance(self.link_model, LinkModel):
            default_controls(self.link_model)  # This checks its controls.
            check_spelling(self.link_model, LinkModel, "gains", "rates")
            check_spelling(self.link_model, LinkModel, "default_controls")
        elif not isinstance(self.link_model, dict | type | None):  # Those get errors of their own.
            raise SettingTypeError(
                f"link_model must be a cv2x_env.LinkModel, not {self.link_model!r:.60}"
            )
        super().__post_init__()
        if self.base_station_position is not None and len(self.base_station_position) != 2:
            raise ValueError("base_station_position must be two numbers, x and y")
        if self.min_speed_m_s > self.max_speed_m_s:
            raise ValueError(
                f"min_speed_m_s ({self.min_speed_m_s}) must not exceed "
                f"max_speed_m_s ({self.max_speed_m_s})"
            )

    def dependent_defaults(self) -> dict[str, object]:
        """Return the defaults that depend on other settings.

        The default of `corrected` follows the id, so a saved scenario need not name it.
        """
        enough = self.deadline_ms * (1 if self.arrive_together else 4)
        return {"max_cycles": max(type(self).max_cycles, enough), "corrected": type(self).corrected}

    @property
    def arrive_together(self) -> bool:
        """Whether all agents get their payloads at once, at each deadline."""
        return True

    @property
    def least_cycles(self) -> int:
        """The subframes after a drop by which most agents have had a payload fall due."""
        return self.deadline_ms * (1 if self.arrive_together else 2)

    @property
    def rewards_are_shares(self) -> bool:
        return False

    @property
    def cycle_steps(self) -> int:
        return self.deadline_ms

    @property
    def control_space(self) -> Discrete | Box | None:
        return None if self.link_model is None else self.link_model.controls

    @property
    def has_own_drops(self) -> bool:
        """Whether the user places the vehicles, which then stand still."""
        return False

    def fixed_drops(self, evaluation: bool = False) -> Sequence[int]:
        """Identify built-in drops by numbers from 0 upwards, and held-out ones by negative ones."""
        if evaluation and self.evaluation_drops:
            return range(-self.evaluation_drops, 0)
        return range(self.drops or 0)

    @property
    def same_street_m(self) -> float:
        """Two vehicles have a line of sight if they are less far apart than this in x or in y."""
        return SAME_STREET_M if self.buildings else math.inf

    @property
    def budgets_db(self) -> tuple[float, float]:
        """The antenna gains less the noise figure, at a vehicle and at the base station.

        The original code subtracts the noise figure from every received power, and does not add it
        to the noise. Both ways give the same SINR.
        """
        sending_dbi = self.vehicle_antenna_gain_dbi
        return (
            sending_dbi + self.vehicle_antenna_gain_dbi - self.vehicle_noise_figure_db,
            sending_dbi + self.base_station_antenna_gain_dbi - self.base_station_noise_figure_db,
        )

    @property
    def map_size_m(self) -> tuple[float, float]:
        """The map's width and height: whole metres, unless that would cut off the last lane."""
        scale = self.map_scale
        return (
            float(max(int(WIDTH_M * scale), LANES_M[:LEFT].max() * scale)),
            float(max(int(HEIGHT_M * scale), LANES_M[LEFT:].max() * scale)),
        )

    @property
    def base_station_m(self) -> tuple[float, ...]:
        """Where the base station stands: x and y."""
        scale = self.map_scale / (2 if self.corrected else 1)
        return self.base_station_position or (WIDTH_M * scale, HEIGHT_M * scale)

    def warn_of_link_model(self, baseline: str) -> None:
        """Warn that a centralized baseline, which plans on the snapshot, ignores the link model."""
        if self.link_model is not None:
            warn(
                f"{baseline} does not know the link model {part_name(self.link_model)}: it plans "
                "with the built-in rates and the default controls, so it is no upper bound here"
            )

    def lane_lines(self) -> list[_Segment]:
        """Return the two ends of each lane, for drawing."""
        width_m, height_m = self.map_size_m
        lanes_m = LANES_M * self.map_scale
        vertical = [[(x_m, 0), (x_m, height_m)] for x_m in lanes_m[:LEFT].flat]
        return vertical + [[(0, y_m), (width_m, y_m)] for y_m in lanes_m[LEFT:].flat]

    def kernel_constants(self, kind: type["UrbanSettings"], vehicles: int) -> dict[str, ArrayLike]:
        """Return the constants of the shared kernels, with the settings of the class `kind`."""
        slowest_m_s = float(self.min_speed_m_s)
        speeds = self.max_speed_m_s - self.min_speed_m_s + 1
        if self.speed_kmh is not None:
            slowest_m_s = self.speed_kmh / 3.6
            speeds = 1
        longest_move_m = (slowest_m_s + speeds - 1) * MOVE_MS / 1000
        derived = ("map_size_m", "base_station_m", "arrive_together", "same_street_m")
        values = self.kernel_numbers(kind, *derived)
        fading = self.fading_constants(CARRIER_GHZ, base_station=vehicles)
        if not self.fast_fading:  # All of its power is then in the steady part.
            fading |= {"is_rayleigh": False, "doppler": False}
            fading |= {"v2v_steady_share": 1.0, "v2i_steady_share": 1.0}
        return values | {
            **fading,
            "has_link_model": self.link_model is not None,
            "slowest_m_s": slowest_m_s,
            "speeds": speeds,
            "parts_of_a_move": math.floor(longest_move_m / (LANE_WIDTH_M * self.map_scale)) + 1,
            "noise_mw": 10 ** (self.noise_dbm / 10),
            "rb_mhz": values["rb_bandwidth_hz"] / 1e6,
            "payload_bits": 8.0 * values["payload_bytes"],
        }

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from self.unused_rate_settings()
        if not self.fast_fading:
            yield ("rician_k_db", "v2i_rician_k_db", "fading_correlation"), "fast_fading is false"
        drawn_speeds = ("min_speed_m_s", "max_speed_m_s")
        if self.speed_kmh is not None:
            yield drawn_speeds, "speed_kmh gives the speed"
        if self.world == "fresh":
            if self.max_cycles <= self.deadline_ms:
                yield ("payloads_per_move",), 'an episode is one payload, and world is "fresh"'
            stands_still = self.max_cycles <= self.deadline_ms * self.payloads_per_move
            if stands_still and self.fading_correlation == "none":
                reason = 'nothing moves within an episode, and fading_correlation is "none"'
                yield ("speed_kmh", *drawn_speeds), reason

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self.csi_delay_ms and self.fast_fading and self.fading_correlation == "none":
            yield (
                f"with csi_delay_ms={self.csi_delay_ms} the observed fading says nothing of the "
                'coming one, unless fading_correlation="doppler"'
            )
        if self.world == "fresh" and self.max_cycles < self.least_cycles:
            yield (
                "there is nothing to measure: for payloads to fall due with deadline_ms="
                f"{self.deadline_ms}, max_cycles must be at least {self.least_cycles}"
            )
