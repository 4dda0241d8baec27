"""Every setting of the Manhattan grid, and what its observed values and actions mean."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ...core.actions import HybridSpace
from ...core.ages import age_cap_ms
from ...core.describing import with_settings_in_help
from ...core.layout import Feature, SpaceLayout
from ...core.settings import part, setting
from ...urban.channel import SELF_LOSS_DB
from ...urban.settings import MOST_LEVELS, UrbanSettings
from .drops import MOST_RBS, DropList, DropSizes, OwnDrops, as_drops

SILENT_DBM = -100.0  # This is the original's weakest level, which stands for silence.
_POWER_SPAN_DB = 40.0


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Manhattan(UrbanSettings):
    """The settings of `CV2X-Manhattan-v1`. The defaults are the original's, with corrected physics.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is.

    Examples:
        >>> cv2x_env.Manhattan(num_vehicles=8, num_neighbours=2).num_agents
        16
    """

    shape_fields = (
        *("num_vehicles", "num_neighbours", "num_rbs"),
        *("observation", "power_levels_dbm", "continuous_power"),
        *("num_agents", "rb_count", "observation_size"),  # A user's drops decide these.
    )
    reward_fields = ("reward", "v2i_weight")
    path_fields = ("drops", "evaluation_drops")
    later_fields = (
        *UrbanSettings.later_fields,
        *("reward", "payloads_per_move", "neighbour_range_m", "observation", "receiver_share"),
        *("num_rbs", "num_ivues", "rb_bandwidth_hz", "noise_dbm", "power_levels_dbm"),
        *("continuous_power", "ivue_power_dbm", "ivue_fading", "arrivals", "mean_wait_ms"),
        *("map_scale", "base_station_position", "speed_kmh", "min_speed_m_s", "max_speed_m_s"),
        *("rician_k_db", "v2i_rician_k_db", "fading_correlation", "csi_delay_ms", "csi_error"),
        *("rate_law", "block_error_probability", "self_loss_db"),
    )

    drops: Any = part(None, methods=(), takes_text=True)
    """Where the vehicles stand, and who sends to whom. Give a function from a NumPy generator to a
    `Drop`, a list of `Drop`s or a CSV file. A number gives a fixed set of that many built-in drops.
    By default each drop is a new built-in one.
    """
    evaluation_drops: Any = part(None, methods=(), takes_text=True)
    """The drops on which policies are evaluated, in any form that `drops` takes. By default
    policies are evaluated on `drops`.
    """
    num_vehicles: int = setting(4, 2, 100)
    """N, the number of vehicles in a built-in drop."""
    num_neighbours: int = setting(1, 1, 99)
    """The number of V2V links that each vehicle sends on. Each link is an agent."""
    receiver_share: float = setting(0.0, 0, 1)
    """A vehicle draws its receivers from this share of all vehicles, taking the nearest and
    counting itself. If those are too few, it sends to its `num_neighbours` nearest vehicles.
    """
    num_rbs: int | None = setting(None, 1, MOST_RBS)
    """F, the number of resource blocks (RBs). The default is `num_vehicles`. With your own drops it
    is one RB for each uplink, or one for each link if there are no uplinks.
    """
    rb_bandwidth_hz: float = setting(1e6, 1e3, 1e9)
    """The bandwidth of one RB."""
    num_ivues: int | None = setting(None, 0, 100)
    """M, the number of uplinks. Vehicle m also sends to the base station, on RB m. The default is
    the smaller of the numbers of vehicles and RBs.
    """
    ivue_power_dbm: float = setting(23.0, -50, 60)
    """The power of every uplink."""
    ivue_fading: bool = True
    """Whether an uplink's own signal fades. The interference on the uplink fades either way."""
    power_levels_dbm: tuple[float, ...] | None = setting(None, SILENT_DBM, 60)
    """The powers that a link chooses among, in any order. The default is 23, 15, 5 and -100 dBm,
    where -100 stands for silence.
    """
    continuous_power: bool = False
    """Whether an action is two numbers from -1 to 1, for the RB and the power."""
    self_loss_db: float = setting(SELF_LOSS_DB, 0, 300)
    """The loss with which a vehicle's own transmissions reach its receiver, as interference. The
    task `manhattan-ye` uses 93.9 dB.
    """
    payload_bytes: int = setting(2120, 1, 1_000_000)
    """The size of the payload that each link must deliver by its deadline."""
    arrivals: Literal["together", "random"] = "together"
    """When payloads arrive. With `"together"`, all links get new payloads at each deadline. With
    `"random"`, each link waits an exponential time after its own deadline. Its first payload then
    comes after half a deadline on average.
    """
    mean_wait_ms: float = setting(20.0, 0, 100_000)
    """The mean wait between a link's deadline and its next payload, with `arrivals="random"`."""
    observation: Literal["full", "per-rb"] = "full"
    """What a link observes. `"full"` is the original's observation, which has each vehicle's fading
    on each RB. `"per-rb"` is that of Ye, Li and Juang, which has four numbers for each RB however
    many vehicles there are.
    """
    v2i_weight: float = setting(0.0, 0, 1)
    """w, the weight of the uplinks' rate in the team reward."""
    reward: Literal["team", "difference"] = "team"
    """The reward that the agents get. `"team"` is the original's, which all links share.
    `"difference"` pays a link for what it sends, less its harm to others, and is the one to train
    on.
    """

    def __post_init__(self) -> None:
        for name in self.path_fields:
            object.__setattr__(self, name, as_drops(name, getattr(self, name)))
        super().__post_init__()
        is_own = not isinstance(self.evaluation_drops, int)
        if self.evaluation_drops is not None and is_own != self.has_own_drops:
            raise ValueError(
                "drops and evaluation_drops must both be your own, or both be built-in ones, as "
                "the agents observe the two kinds differently"
            )
        # Own drops are checked on first use, so results load without them.
        if not self.has_own_drops:
            self._check_built_in_sizes()
        levels = self.powers_dbm
        if not (len(set(levels)) == len(levels) <= MOST_LEVELS and set(levels) - {SILENT_DBM}):
            raise ValueError(
                f"power_levels_dbm must list up to {MOST_LEVELS} different powers, and one above "
                f"{SILENT_DBM:g}, not {list(levels)!r:.60}"
            )

    def _check_built_in_sizes(self) -> None:
        if self.num_neighbours >= self.num_vehicles:
            raise ValueError(f"num_neighbours must be below num_vehicles ({self.num_vehicles})")
        if self.ivue_count > min(self.num_vehicles, self.rb_count):
            raise ValueError(
                f"num_ivues ({self.num_ivues}) must not exceed num_vehicles "
                f"({self.num_vehicles}) or num_rbs ({self.rb_count})"
            )

    @property
    def has_own_drops(self) -> bool:
        return not isinstance(self.drops, int | None)

    @functools.cached_property
    def drop_sizes(self) -> DropSizes:
        """The numbers of vehicles, links and uplinks in each of the user's own drops."""
        sizes = OwnDrops("drops", self.drops, None).first.sizes
        if self.num_neighbours >= sizes.vehicles:
            raise ValueError(f"the drops have {sizes}, so num_neighbours must be lower")
        if self.num_rbs and self.num_rbs < sizes.uplinks:
            raise ValueError(f"the drops have {sizes}, so num_rbs must not be {self.num_rbs}")
        return sizes

    def fixed_drops(self, evaluation: bool = False) -> Sequence[int]:
        if not self.has_own_drops:
            return super().fixed_drops(evaluation)
        is_held_out = evaluation and self.evaluation_drops is not None
        return [drop.key for drop in self._kept("evaluation_drops" if is_held_out else "drops")]

    def _kept(self, name: str) -> DropList:
        """Return the user's fixed set of drops under a setting. It is empty for a function."""
        source = getattr(self, name)
        return DropList() if callable(source) else OwnDrops(name, source, None).kept

    def _may_hear_itself(self) -> bool:
        """Whether a receiver also sends in any of the user's drops, as far as can be known."""
        sets = [self._kept(name) for name in self.path_fields if getattr(self, name) is not None]
        return not all(sets) or any(
            {*drop.links[:, 1]} & {*drop.links[:, 0], *drop.uplinks} for x in sets for drop in x
        )

    @property
    def vehicle_count(self) -> int:
        """N: `num_vehicles`, or the vehicles of each of your own drops."""
        return self.drop_sizes.vehicles if self.has_own_drops else self.num_vehicles

    @property
    def rb_count(self) -> int:
        """F: `num_rbs`, or its default."""
        if self.has_own_drops:
            return self.num_rbs or self.drop_sizes.uplinks or min(self.num_agents, MOST_RBS)
        return self.num_rbs or self.num_vehicles

    @property
    def ivue_count(self) -> int:
        """M: `num_ivues`, its default, or the uplinks of each of your own drops."""
        if self.has_own_drops:
            return self.drop_sizes.uplinks
        return min(self.num_vehicles, self.rb_count) if self.num_ivues is None else self.num_ivues

    @property
    def observed_senders(self) -> int:
        """K, the number of senders in the full observation: N, or with your own drops L + M."""
        return self.num_agents + self.ivue_count if self.has_own_drops else self.num_vehicles

    @property
    def powers_dbm(self) -> tuple[float, ...]:
        """`power_levels_dbm`, or its default."""
        levels = self.power_levels_dbm
        return (23.0, 15.0, 5.0, SILENT_DBM) if levels is None else levels

    @property
    def num_agents(self) -> int:
        """L, the V2V links. In a built-in drop, link l is sent by vehicle l // num_neighbours."""
        if self.has_own_drops:
            return self.drop_sizes.links
        return self.num_vehicles * self.num_neighbours

    @property
    def num_actions(self) -> int:
        """F times the number of powers. Action a means RB a % F at power level a // F."""
        return len(self.powers_dbm) * self.rb_count

    @property
    def observation_size(self) -> int:
        """(K + 2) F + K + 3; or 4 F + 2 with `observation="per-rb"`."""
        if self.observation == "per-rb":
            return 4 * self.rb_count + 2
        return (self.observed_senders + 2) * self.rb_count + self.observed_senders + 3

    @property
    def arrive_together(self) -> bool:
        return self.arrivals == "together"

    @property
    def forgets_actions(self) -> bool:  # type: ignore[override]
        """Overlapping payloads, late reports and a link model can carry effects past a deadline."""
        return self.arrive_together and self.csi_delay_ms <= 1 and self.link_model is None

    def action_space(self) -> Discrete | Box:
        """Return a space of indices, or with `continuous_power` of an RB and a power in [-1, 1]."""
        return HybridSpace((self.rb_count,)) if self.continuous_power else super().action_space()

    def space_layout(self) -> SpaceLayout:
        """A resource is an RB, and its options are the powers. Waiting uses the lowest power."""
        rbs = self.rb_count
        rb = np.arange(rbs)
        if self.continuous_power:  # The power is no part of the choice.
            actions = rb[:, None]
            idle_action = 0
        else:
            actions = rb[:, None] + rbs * np.flatnonzero(np.array(self.powers_dbm) > SILENT_DBM)
            idle_action = rbs * int(np.argmin(self.powers_dbm))
        # A feature's crowding is the fall in the link's SINR, in tens of dB.
        size = self.observation_size
        if self.observation == "full":
            links_each = 1 if self.has_own_drops else self.num_neighbours
            # This is the index of each link's sender among the observed senders.
            sender = np.arange(self.num_agents) // links_each
            slow = rbs * (self.observed_senders + 2)
            per_rb = [
                # These are the fading to the base station and to the receiver, and the
                # interference.
                Feature(rb, 0.36, 0.16),
                Feature(rbs * (1 + sender[:, None]) + rb, 0.36, 0.16, crowding=0.56),
                Feature(slow - rbs + rb, 0.35, 0.5, crowding=-3),
            ]
            # These are the losses to the base station and to the receiver, without fading.
            own = [Feature(slow, 0.5, 0.23), Feature(slow + 1 + sender, 0.2, 0.45)]
            time_left, load = size - 2, size - 1
        else:
            per_rb = [
                # These are the loss to the base station and to the receiver, the interference, and
                # the neighbours' use of the RB.
                Feature(rb, 0.55, 0.23),
                Feature(2 * rbs + rb, 0.4, 0.45, crowding=2.7),
                Feature(rbs + rb, 0.35, 0.5, crowding=-3),
                Feature(3 * rbs + rb, 0.1, 0.5),
            ]
            own = []
            load, time_left = size - 2, size - 1
        # These depend on the last subframe's fading.
        feedback = ("sinr", "rate_mbps", "delivered", "power_mw")
        return SpaceLayout(
            resource_features=per_rb,
            own_features=[*own, Feature(time_left, 0.5, 0.3), Feature(load, 0.3, 0.35)],
            actions=actions,
            idle_action=idle_action,
            load_feature=len(own) + 1,
            known_info=feedback if self.csi_delay_ms <= 1 else (),
            recency=1.0,  # The newest fading that a link knows says most about the coming one.
        )

    def constants(self) -> dict[str, ArrayLike]:
        """Return the constants that the kernels read."""
        powers_mw = [10 ** (dbm / 10) for dbm in self.powers_dbm]
        # A continuous power spans 40 dB up to the highest level, or more to hold all the levels.
        most_dbm = max(self.powers_dbm)
        least_dbm = min(most_dbm - _POWER_SPAN_DB, min(set(self.powers_dbm) - {SILENT_DBM}) - 1)
        mean_gap_ms = self.deadline_ms + self.mean_wait_ms * (not self.arrive_together)
        return self.kernel_constants(Manhattan, self.vehicle_count) | {
            "num_senders": self.vehicle_count,
            "observed_senders": self.observed_senders,
            "has_own_drops": self.has_own_drops,
            "num_rbs": self.rb_count,
            "num_ivues": self.ivue_count,
            "ivue_mw": 10 ** (self.ivue_power_dbm / 10),
            "powers_mw": np.resize(powers_mw, MOST_LEVELS),
            "middle_dbm": (most_dbm + least_dbm) / 2,
            "half_span_db": (most_dbm - least_dbm) / 2,
            "mean_gap_ms": mean_gap_ms,
            "age_cap_ms": age_cap_ms(mean_gap_ms),
            "observes_all": self.observation == "full",
            "reuses_fading": self.observation == "full"
            and not (self.has_own_drops or self.link_model is not None),
            "pays_team": self.reward == "team",
        }

    def can_play(self, baseline: str) -> bool:
        return baseline != "no-v2v" or self.continuous_power or SILENT_DBM in self.powers_dbm

    def pictured_steps(self, animated: bool) -> int:
        if self.arrive_together:
            return min(self.deadline_ms, 30 if animated else 5)
        return self.deadline_ms // 2 + 1  # By then some payloads have come.

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from super().unused_settings()
        if self.reward != "team":
            yield ("v2i_weight",), 'reward is not "team"'
        if self.arrive_together:
            yield ("mean_wait_ms",), 'arrivals is not "random"'
        if not self.ivue_count:
            yield ("ivue_power_dbm", "ivue_fading"), "there are no uplinks"
        if self.has_own_drops:
            unused = ("num_vehicles", "num_ivues", "receiver_share")
            unused_too = ("num_neighbours",) * (self.observation == "full")
            yield (*unused, *unused_too), "your drops give the vehicles and their links"
            if self.base_station_position is not None:
                yield ("map_scale",), "your drops and base_station_position give all the places"
            if "self_loss_db" in self.given() and not self._may_hear_itself():
                yield ("self_loss_db",), "no vehicle of your drops both sends and receives"
        elif self.num_neighbours == self.num_vehicles - 1:
            yield ("receiver_share",), "each vehicle sends to all the others"

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self.has_own_drops and self.ivue_count and self.base_station_position is None:
            x_m, y_m = self.base_station_m
            yield (
                f"the base station stands at ({x_m:g}, {y_m:g}), as on the built-in map: give "
                "base_station_position to place it among your drops"
            )


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class ManhattanV0(Manhattan):
    """The settings of `CV2X-Manhattan-v0`, which reproduces the original code with its faults."""

    corrected: bool = False
