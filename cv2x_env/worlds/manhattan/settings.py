"""The grid's own settings, one class for each concern. `Manhattan` joins them."""

from dataclasses import dataclass
from typing import Literal

from ...core.settings import Settings, part, setting
from ...radio.own import PathLoss
from ...urban.channel import SELF_LOSS_DB

SILENT_DBM = -100.0  # the original's weakest level, which stands for silence
MOST_LEVELS = 64
POWERS_DBM = (23.0, 15.0, 5.0, SILENT_DBM)
_POWER_SPAN_DB = 40.0


@dataclass(frozen=True, kw_only=True)
class LinkSettings(Settings):
    """Who sends to whom, on which RBs."""

    num_vehicles: int = setting(4, 4, 100)
    """N, a multiple of 4."""
    num_neighbours: int = setting(1, 1, 99)
    """The V2V links of each vehicle. Each link is an agent."""
    receiver_share: float = setting(0.0, 0, 1)
    """A vehicle draws its receivers from the nearest share of all vehicles, of which it is one. If
    those are too few, it takes the `num_neighbours` nearest.
    """
    num_rbs: int | None = setting(None, 1, 275)
    """F, the resource blocks. By default N."""
    num_ivues: int | None = setting(None, 0, 100)
    """M, the uplinks: vehicle m also sends to the base station, on RB m. By default the smaller of
    N and F.
    """
    neighbour_range_m: float = setting(300.0, 0, 100_000)
    """Links whose senders are this near are joined in the graph."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_vehicles % 4:
            raise ValueError(f"num_vehicles must be a multiple of 4, not {self.num_vehicles}")
        if self.num_neighbours >= self.num_vehicles:
            raise ValueError(f"num_neighbours must be below num_vehicles ({self.num_vehicles})")
        if self.ivue_count > min(self.num_vehicles, self.rb_count):
            raise ValueError(
                f"num_ivues ({self.num_ivues}) must not exceed num_vehicles "
                f"({self.num_vehicles}) or num_rbs ({self.rb_count})"
            )

    @property
    def rb_count(self) -> int:
        """F: `num_rbs`, or its default."""
        return self.num_rbs or self.num_vehicles

    @property
    def ivue_count(self) -> int:
        """M: `num_ivues`, or its default."""
        return min(self.num_vehicles, self.rb_count) if self.num_ivues is None else self.num_ivues

    @property
    def possible_receivers(self) -> int:
        """How many of its nearest a vehicle draws its receivers from."""
        return max(int(round(self.receiver_share * self.num_vehicles, 6)) - 1, self.num_neighbours)


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Settings):
    """Powers and losses."""

    rb_bandwidth_hz: float = setting(1e6, 1e3, 1e9)
    """Of one RB."""
    noise_dbm: float = setting(-114.0, -180, 0)
    """The noise on one RB, whatever its bandwidth."""
    power_levels_dbm: tuple[float, ...] | None = setting(None, SILENT_DBM, 60)
    """The powers that a link chooses among, in any order. By default 23, 15, 5 and -100, which
    stands for silence.
    """
    continuous_power: bool = False
    """Whether an action is two numbers from -1 to 1, for the RB and the power."""
    ivue_power_dbm: float = setting(23.0, -50, 60)
    """The power of every uplink."""
    ivue_fading: bool = True
    """Whether an uplink's own signal fades. The interference on it always does."""
    self_loss_db: float = setting(SELF_LOSS_DB, 0, 300)
    """The loss through which a vehicle hears its own signals. In Ye's setting it is 93.9."""
    path_loss: PathLoss | None = part(None)
    """Your own function from `Links` to dB, in place of the built-in laws."""

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = self.power_levels_dbm
        if levels is not None and not (
            len(set(levels)) == len(levels) <= MOST_LEVELS and set(levels) - {SILENT_DBM}
        ):
            raise ValueError(
                f"power_levels_dbm must list up to {MOST_LEVELS} different powers, and one above "
                f"{SILENT_DBM:g}, not {list(levels)!r:.60}"
            )

    @property
    def powers_dbm(self) -> tuple[float, ...]:
        """`power_levels_dbm`, or its default."""
        return self.power_levels_dbm or POWERS_DBM

    @property
    def power_range_dbm(self) -> tuple[float, float]:
        """Of the continuous power: 40 dB up to the highest level, or more to hold all levels."""
        sending = [dbm for dbm in self.powers_dbm if dbm > SILENT_DBM]
        return min(max(sending) - _POWER_SPAN_DB, min(sending) - 1), max(sending)


@dataclass(frozen=True, kw_only=True)
class PayloadSettings(Settings):
    """Payloads."""

    payload_bytes: int = setting(2120, 1, 1_000_000)
    """What each link must deliver."""
    deadline_ms: int = setting(100, 1, 10_000)
    """The time for a payload."""
    arrivals: Literal["together", "random"] = "together"
    """`"together"`: all links get new payloads at each deadline. `"random"`: each link waits an
    exponential time after its own deadline, and for its first payload half a deadline on average.
    """
    mean_wait_ms: float = setting(20.0, 0, 100_000)
    """The mean of that wait after a deadline."""
    payloads_per_move: int = setting(1, 1, 10**9)
    """The vehicles move, and the shadowing changes, after this many times `deadline_ms`. A move is
    always one deadline of driving. The original trains with 100, in a `"persistent"` world.
    """

    @property
    def mean_gap_ms(self) -> float:
        """From one payload of a link to its next."""
        return self.deadline_ms + self.mean_wait_ms * (self.arrivals == "random")
